// Package keycopy copies and compares keys between two servers, which may be
// of different versions.
//
// The quick way is DUMP and RESTORE, but a server refuses the dumps of a newer
// format. Then each value is read whole and rebuilt with plain commands. That
// keeps everything but a key's idle time and access count, and the times at
// which a stream's consumers were last seen.
//
// The caller sees to it that no client writes the keys meanwhile. They may expire.
package keycopy

import (
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

const defaultChunk = 250

// Copier copies keys from one server to another. It never changes the source.
type Copier struct {
	Src, Dst *node.Conn
	Dumps    bool   // Dst can restore what Src dumps, as Readable tells
	Chunk    int    // keys held in memory at once; 250 if not positive
	Replace  bool   // overwrite the keys that Dst has
	OnRead   func() // if set, is called after each chunk is read and before it is written
}

// outcome lists what became of the keys so far.
type outcome struct {
	copied, taken []string
}

// Copy copies keys with their TTLs, each atomically, and returns those that it
// wrote. Keys that are gone are left out. Without Replace, keys that Dst has
// already are left alone and returned in taken.
//
// After an error any of the keys may have been copied. A value that Dst cannot
// hold gives an *UnsupportedError. Copy does not wait for Dst's replicas.
func (c Copier) Copy(keys []string) (copied, taken []string, err error) {
	if c.Chunk <= 0 {
		c.Chunk = defaultChunk
	}
	if c.OnRead == nil {
		c.OnRead = func() {}
	}
	out := outcome{copied: make([]string, 0, len(keys))}
	left := keys
	if c.Dumps {
		left, err = c.copyDumps(keys, &out)
		if err != nil {
			return nil, nil, err
		}
	}
	if err := c.rebuild(left, &out); err != nil {
		return nil, nil, err
	}
	return out.copied, out.taken, nil
}

// UnsupportedError is a key that cannot be copied without losing part of it.
// It is unchanged on both servers.
type UnsupportedError struct {
	Key      string
	Reason   string
	From, To string // the servers' versions
}

func (e *UnsupportedError) Error() string {
	return fmt.Sprintf("key %s cannot move from %s to %s: %s", quote(e.Key), e.From, e.To, e.Reason)
}

const maxQuoted = 200 // bytes of a key that a message shows

func quote(key string) string {
	if len(key) > maxQuoted {
		return fmt.Sprintf("%q...", key[:maxQuoted])
	}
	return fmt.Sprintf("%q", key)
}
