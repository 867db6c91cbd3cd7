package mover

import (
	"errors"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// roomReserve is left free on a destination, for its clients' buffers.
const roomReserve = 256 << 10

// errNoRoom stops a move before it has begun, since its destination would evict keys or refuse them.
var errNoRoom = errors.New("has no room")

// fits returns how many bytes of keys a node can take at once. Each is held twice while it is restored.
func fits(room node.Room) int64 { return max(room.Free-roomReserve, 0) / 2 }

// checkRoom fails unless a node can take so many bytes at once, or may evict keys for them.
func checkRoom(n store.Node, room node.Room, bytes int64, evict bool) error {
	if bytes == 0 || bytes <= fits(room) || evict && room.Evicts() {
		return nil
	}
	return noRoom(n, room, bytes)
}

func noRoom(n store.Node, room node.Room, bytes int64) error {
	cure := "raise its maxmemory, or add a node"
	if room.Evicts() {
		cure = fmt.Sprintf("raise its maxmemory, add a node, or let it evict keys (%s) with --evict", room.Policy)
	}
	return fmt.Errorf("node %s %w for %d more bytes, with %d free; %s", n.Name, errNoRoom, bytes, room.Free, cure)
}

// checkEvictions fails if a node has evicted keys since before was read. Sizes are estimates, and clients write too.
func checkEvictions(n store.Node, c *node.Conn, before node.Room) error {
	if !before.Evicts() {
		return nil
	}
	after, err := c.Room()
	if err == nil && after.Evicted > before.Evicted {
		return fmt.Errorf("node %s evicted %d keys during a batch; raise its maxmemory, add a node, or allow that with --evict",
			n.Name, after.Evicted-before.Evicted)
	}
	return onNode(n, err)
}
