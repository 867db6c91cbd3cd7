package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"
)

// On the wire, with integers in little-endian order, a message is
//
//	format (1 byte) | pool (8) | version (8) | len(sender) (1) | sender | state
const (
	wireFormat = 1
	headerSize = 18
)

// A poolID is the hash of a pool's name.
type poolID uint64

func idOf(pool string) poolID { return poolID(xxhash.Sum64String(pool)) }

type message struct {
	sender  string
	pool    poolID
	version uint64 // rises with each state that sender publishes for pool
	state   []byte
}

func (m message) encode() []byte {
	b := make([]byte, 0, headerSize+len(m.sender)+len(m.state))
	b = append(b, wireFormat)
	b = binary.LittleEndian.AppendUint64(b, uint64(m.pool))
	b = binary.LittleEndian.AppendUint64(b, m.version)
	b = append(b, byte(len(m.sender)))
	b = append(b, m.sender...)
	return append(b, m.state...)
}

// decode returns a message whose state is a slice of b.
func decode(b []byte) (message, error) {
	if len(b) < headerSize {
		return message{}, errors.New("short header")
	}
	if b[0] != wireFormat {
		return message{}, fmt.Errorf("wire format %d, want %d", b[0], wireFormat)
	}
	end := headerSize + int(b[headerSize-1])
	if len(b) < end || len(b)-end > maxState {
		return message{}, errors.New("bad length")
	}
	return message{
		pool:    poolID(binary.LittleEndian.Uint64(b[1:])),
		version: binary.LittleEndian.Uint64(b[9:]),
		sender:  string(b[headerSize:end]),
		state:   b[end:],
	}, nil
}
