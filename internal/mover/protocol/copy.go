package protocol

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// Consent lets a move do what would otherwise stop it. What is not given is not sent, since an older proxy would refuse the field.
type Consent struct {
	Evict     bool `json:"evict,omitempty"`      // fill a node that then evicts keys
	SplitTags bool `json:"split_tags,omitempty"` // part keys with the same text in braces, in a pool without that hash_tag
}

// How many keys a copy holds in memory at once.
const (
	maxChunk   = 250
	SmallChunk = 32 // if their sizes are unknown
)

// chunkFor takes fewer keys at once if some are large. Two chunks are in memory while one is dumped and one restored.
func chunkFor(units []keyspace.Unit) int {
	largest := int64(1)
	for _, u := range units {
		largest = max(largest, u.Largest)
	}
	return int(min(MaxBatchBytes/2/largest+1, maxChunk))
}

// dumpFormats says, for a pair of run ids, whether the second server restores what the first dumps.
type dumpFormats map[[2]string]bool

const maxDumpFormats = 10_000

// copier asks, once for each pair of servers, whether the destination reads the source's format.
func (s *Session) copier(src, dst *node.Conn, chunk int) (_ keycopy.Copier, err error) {
	pair := [2]string{src.RunID, dst.RunID}
	readable, known := s.manager.formats[pair]
	if !known {
		if readable, err = keycopy.Readable(src, dst); err != nil {
			return keycopy.Copier{}, err
		}
		if len(s.manager.formats) >= maxDumpFormats {
			clear(s.manager.formats)
		}
		s.manager.formats[pair] = readable
	}
	var busy error
	if inUse, err := s.stagingInUse(dst); err != nil {
		return keycopy.Copier{}, err
	} else if inUse {
		busy = errLent
	}
	return keycopy.Copier{
		Src: src, Dst: dst, Dumps: readable, Chunk: chunk, PieceBytes: s.PieceBytes, NoPieces: busy,
		OnRead: func() { s.Reached(env.Dumped) },
		OnPiece: func() error {
			s.Reached(env.Staged)
			return awaitReplicas(dst) // so that they never fall more than a piece behind
		},
	}, nil
}

// Copy copies keys over any that the destination has, and returns those that existed once its replicas have them.
func (s *Session) Copy(src, dst *node.Conn, keys []string, chunk int) ([]string, error) {
	copier, err := s.copier(src, dst, chunk)
	if err != nil {
		return nil, err
	}
	return copyOver(copier, keys)
}

func copyOver(copier keycopy.Copier, keys []string) ([]string, error) {
	copier.Replace = true
	copied, _, err := copier.Copy(keys)
	if err != nil {
		return nil, err
	}
	return copied, awaitReplicas(copier.Dst)
}

// awaitReplicas waits until a node's replicas have what was written on c, so that a failover keeps it.
func awaitReplicas(c *node.Conn) error {
	info, err := c.Do("INFO", "replication")
	if err != nil {
		return err
	}
	replicas := strings.Count(string(info.Text), ",state=online,")
	if replicas == 0 {
		return nil
	}
	acked, err := c.Do("WAIT", strconv.Itoa(replicas), "2000")
	if err == nil && acked.Int < int64(replicas) {
		err = fmt.Errorf("only %d of its %d replicas confirmed the copies within 2s", acked.Int, replicas)
	}
	return err
}

// roomReserve is left free on a destination, for its clients' buffers.
const roomReserve = 256 << 10

// ErrNoRoom stops a move before it has begun, since its destination would evict keys or refuse them.
var ErrNoRoom = errors.New("has no room")

// Capacity returns how many bytes of keys a node can take at once. Each is held twice while it is restored.
func Capacity(room node.Room) int64 { return max(room.Free-roomReserve, 0) / 2 }

// CheckRoom fails unless a node can take so many bytes at once, or may evict keys for them.
func CheckRoom(n store.Node, room node.Room, bytes int64, evict bool) error {
	if bytes == 0 || bytes <= Capacity(room) || evict && room.Evicts() {
		return nil
	}
	return NoRoomError(n, room, bytes)
}

// NoRoomError returns an [ErrNoRoom] that says what to do about it.
func NoRoomError(n store.Node, room node.Room, bytes int64) error {
	advice := "raise its maxmemory, or add a node"
	if room.Evicts() {
		advice = fmt.Sprintf("raise its maxmemory, add a node, or let it evict keys (%s) with --evict", room.Policy)
	}
	return fmt.Errorf("node %s %w for %d more bytes, with %d free; %s", n.Name, ErrNoRoom, bytes, room.Free, advice)
}

// checkEvictions fails if a node has evicted keys since before was read. CheckRoom
// cannot rule that out, since sizes are estimates and clients write too.
func checkEvictions(n store.Node, c *node.Conn, before node.Room) error {
	if !before.Evicts() {
		return nil
	}
	after, err := c.Room()
	if err == nil && after.Evicted > before.Evicted {
		return fmt.Errorf("node %s evicted %d keys during a batch; raise its maxmemory, add a node, or allow that with --evict",
			n.Name, after.Evicted-before.Evicted)
	}
	return env.NodeError(n, err)
}
