package backend

import (
	"bytes"
	"errors"
)

// largeFrame is the size from which a node may close the connection over a frame. Neither proto-max-bulk-len nor
// client-query-buffer-limit can be set under 1 MiB, and the latter also counts what the node has read ahead.
const largeFrame = 1<<20 - 64<<10

var errTooLarge = errors.New("it refused a request as too large")

// isolation keeps a large frame alone on its connection, so that no other command fails with it. The frame is
// written once all before it are answered, and Usable holds later commands back until it is answered too.
// That needs no knowledge of the node's limits, which may be secret, and may change at any time.
type isolation struct {
	position uint64 // of the frame; see Conn.Sent
	ahead    int    // bytes in front of it that have yet to be written
}

// isolating reports whether a large frame has yet to be answered.
func (c *Conn) isolating() bool { return c.answered < c.large.position }

// isolateNext must be called just before the frame is queued.
func (c *Conn) isolateNext() {
	if !c.isolating() {
		c.large = isolation{position: c.sent + 1, ahead: c.out.Len()}
	}
}

// writable returns the queued bytes that may be written now.
func (c *Conn) writable() []byte {
	if c.answered+1 < c.large.position {
		return c.out.Bytes()[:c.large.ahead]
	}
	return c.out.Bytes()
}

// advanceIsolation is given each reply up to the large frame's own, before it is counted.
func (c *Conn) advanceIsolation(reply []byte) {
	switch {
	case !c.IsOpen():
	case c.answered+2 == c.large.position: // the frame is next
		c.markUnflushed()
	case c.answered+1 == c.large.position && bytes.HasPrefix(reply, []byte("-ERR Protocol error")):
		c.fault = errTooLarge // the node is about to close the connection
	}
}
