package backend

import (
	"bytes"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/poll"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
	"github.com/ideaproxy/ideaproxy/internal/proxy/reply"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// Ready reads the node's replies, and gives each to its recipient.
func (c *Conn) Ready(mode poll.Mode) {
	if mode&poll.Write != 0 {
		c.markUnflushed()
	}
	if mode&(poll.Read|poll.Broken) == 0 {
		return
	}
	n, err := c.socket.Fill(256 << 10)
	if n > 0 {
		c.progress = c.set.loop.Now
		err = c.receive()
	}
	c.loseIf(err)
}

// nextFor returns the client's queue that the next reply is for, or nil if it is for none.
func (c *Conn) nextFor() *reply.Queue {
	if c.pending.empty() || c.pending.first().Slot == nil {
		return nil
	}
	return c.pending.first().Slot.Queue()
}

func (c *Conn) receive() error {
	in, buffers := &c.socket.In, &c.set.loop.Buffers
	for in.Len() > 0 && c.fault == nil {
		q := c.nextFor()
		if q != nil && q.Closed() && c.pending.first().Skip == 0 {
			if done, err := c.dropReply(); !done {
				return err
			}
			continue
		}
		size, err := c.scanner.Scan(in.Bytes())
		if size == 0 {
			return err
		}
		c.stats.Responses++
		c.stats.ResponseBytes += int64(size)
		switch data := in.Bytes()[:size]; {
		case c.subscriber != nil && isMessage(data):
			c.subscriber.Message(data)
		case c.pending.empty():
			return fmt.Errorf("it sent a reply to no command: %.100q", data)
		case c.pending.first().Skip > 0 && (c.subscriber == nil || !resp.IsError(data)): // one error stands for all of a SUBSCRIBE's confirmations
			c.pending.first().Skip--
		case size > buffer.Huge && q != nil:
			c.answer(data).Slot.FillBlock(buffers.Cut(in, size))
			continue
		default:
			c.answer(data).deliver(data)
		}
		buffers.Consume(in, size)
	}
	return c.fault
}

// dropReply frees what has come of the reply to a client that has gone, and reports whether that is all of it.
func (c *Conn) dropReply() (done bool, err error) {
	n, done, err := c.scanner.Skip(c.socket.In.Bytes())
	c.set.loop.Buffers.Consume(&c.socket.In, n)
	c.stats.ResponseBytes += int64(n)
	if done {
		c.stats.Responses++
		c.answer(nil).deliver(nil)
	}
	return done, err
}

// answer counts the reply to the oldest frame, and returns whom it is for.
func (c *Conn) answer(reply []byte) Recipient {
	if c.blocked == nil {
		c.stats.Latency.Observe(c.set.loop.Now - c.pending.first().sent)
	}
	if resp.IsError(reply) {
		c.stats.Errors++
		if isRefusal(reply) {
			c.node.Link.DoubtWrites() // before the client has the error, so that its retry finds the doubt
		}
	}
	if c.isolating() {
		c.advanceIsolation(reply)
	}
	c.answered++
	return c.pending.pop()
}

// Subscriber owns a feed: a connection that only subscribes. It calls the feed's Connect, Expire and Close itself.
type Subscriber interface {
	// Connected is called for each new socket. sameServer says that the node has run on since the last one was lost.
	Connected(feed *Conn, sameServer bool)
	// Message is given each published message, which it may change.
	Message(push []byte)
	HasTopics() bool
}

// NewFeed returns a feed that has no node yet. Its traffic is not counted.
func (s *Set) NewFeed(owner Subscriber) *Conn {
	return &Conn{set: s, stats: &stats.Node{}, subscriber: owner}
}

// SetNode tells a feed its node, as a newer view has it.
func (c *Conn) SetNode(n *pool.Node) { c.node = n }

// isMessage tells a published message from a reply, or from a confirmation, which is a push too.
func isMessage(reply []byte) bool {
	if reply[0] != '>' {
		return false
	}
	_, rest := resp.Header(reply)
	kind, _ := resp.Cut(rest)
	return bytes.HasSuffix(kind, []byte("message\r\n"))
}

// isRefusal reports whether an error reply may mean that the node takes no writes.
func isRefusal(reply []byte) bool {
	code, _, _ := bytes.Cut(reply[1:], []byte(" "))
	switch string(code) {
	case "OOM", "NOREPLICAS", "READONLY", "MISCONF", "NOPERM", "LOADING", "BUSY", "MASTERDOWN", "EXECABORT":
		return true
	}
	return false
}
