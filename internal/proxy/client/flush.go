package client

import (
	"time"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// lingerFor is how long a client's input is read and dropped after its last reply.
const lingerFor = time.Second

var replyNoRoom = resp.AppendError(nil, "ERR the proxy's buffers are full; see --max-buffer-mib")

// Send writes what the socket takes of data now.
func (c *Client) Send(data []byte) (int, error) { return c.socket.Send(data) }

// flush writes the replies that are ready, and then decides whether the client is still read, or is finished.
func (c *Client) flush() {
	if c.Replies.HasOverrun() {
		c.set.counters.Shed++
		c.set.pool.Log.Warn("closing a client that fell too far behind, or may have missed messages", "client", c.Addr)
	}
	if err := c.Replies.Flush(); err != nil || c.Replies.HasOverrun() {
		c.close()
		return
	}
	if c.ended && c.wait.abort != nil {
		c.wait.abort()
	}
	mustRead := c.mustRead()
	if c.wait.state == notReading && !mustRead {
		c.Resume()
	}
	held := c.wait.state != running
	if (c.quit || c.ended && !held) && c.Replies.InFlight() == 0 && c.Replies.Unsent() == 0 {
		c.linger()
		return
	}
	// A client may write all its commands before it reads any reply. To stop reading
	// from it then would leave both sides waiting for ever. One that blocks is read to see it leave.
	read := !held && !c.quit || c.socket.In.Len() < maxReadAhead || mustRead || c.wait.abort != nil
	if c.socket.Watch(read && !c.ended, c.Replies.Unsent() > 0) != nil {
		c.close()
	}
}

// linger closes a client that has had all its replies. Closing with input
// unread would reset the connection and could destroy them, so that waits a little.
func (c *Client) linger() {
	if c.wait.state == lingering {
		return
	}
	if n, _ := c.socket.Fill(readBlock); n == 0 || c.socket.CloseWrite() != nil || c.socket.Watch(true, false) != nil {
		c.close()
		return
	}
	c.quit = true
	c.sleep(lingering, lingerFor)
}

// IsReading tries a write, and reports whether the socket took any of it.
func (c *Client) IsReading() bool {
	c.Touch()
	return c.Replies.Flush() == nil && c.Replies.Usage().LastWrite == c.Now()
}

// Shed closes the client to free its memory, and tells it why if that cannot be taken for another reply.
func (c *Client) Shed(why string, bytes int) {
	c.set.pool.Log.Warn("buffers are short: closing a client that "+why, "client", c.Addr, "bytes", bytes)
	if c.Replies.InFlight() == 0 && c.Replies.Unsent() == 0 {
		_, _ = c.socket.Send(replyNoRoom)
	}
	c.set.counters.Shed++
	c.close()
}
