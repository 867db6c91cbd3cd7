// Package client owns one event loop's clients: their sockets and input, what each is waiting for, and when it is closed.
// It must not know of a node, or of what any command means. It hands commands out in order, and takes replies back.
package client

import (
	"errors"
	"io"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/poll"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/proxy/reply"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

const (
	readBlock    = 16 << 10
	maxReadAhead = 64 << 10 // of commands that cannot go yet, before it stops being read
	maxInput     = resp.MaxRequest + 1<<20
	maxStranger  = 2 * maxReadAhead // of input, before it has logged in
	keptExtra    = 64               // the bytes that go with each name kept for a client
)

// Session is what a client has set for its connection, and what CLIENT LIST shows of it.
type Session struct {
	ID                            int64
	Addr, LocalAddr               string
	Name, Library, LibraryVersion string
	LastCommand                   *command.Spec

	Protocol resp.Protocol
	LoggedIn bool
	NoTouch  bool

	// Each of these is written by one family of commands, and may be read by any.
	Blocked                           bool
	InMulti                           bool
	MultiCount                        int32 // commands of its transaction
	Channels, Patterns, ShardChannels int32
}

// Subscribed reports whether the client has any subscription.
func (s *Session) Subscribed() bool { return s.Channels+s.Patterns+s.ShardChannels > 0 }

// OnlySubscribes reports whether its subscriptions bar it from other commands, as they do in RESP2.
func (s *Session) OnlySubscribes() bool { return s.Subscribed() && s.Protocol == resp.RESP2 }

// Client is one connection.
type Client struct {
	Session
	Replies    reply.Queue
	Prefetched int32 // for the router: the commands ahead whose cache entries it has read

	set    *Set
	socket event.Socket
	parser resp.Parser
	offset int64 // bytes of input that have been dispatched
	window flow.Window
	kept   int // bytes held for it outside its buffers

	front front // the command at the front of the input
	wait  wait
	work  work

	ended     bool // it has sent all that it will; nothing more is read
	quit      bool // nothing more is run
	malformed bool

	touched, postponed bool // it is on that list of the Set
	joined, heard      time.Duration
}

// Now is the loop's clock.
func (c *Client) Now() time.Duration { return c.set.loop.Now }

// Ready reads what the client has sent. The commands are dispatched later in the turn.
func (c *Client) Ready(mode poll.Mode) {
	c.Touch()
	var err error
	switch {
	case c.wait.state == lingering:
		_, err = c.socket.Fill(readBlock)
		c.set.loop.Buffers.Release(&c.socket.In)
	case mode&poll.Read != 0 && !c.ended:
		c.heard = c.Now()
		_, err = c.socket.Fill(readBlock)
		if errors.Is(err, io.EOF) { // a client that has closed its writing half still gets its replies
			c.ended = true
			err = nil
		}
	case mode&poll.Broken != 0:
		err = io.EOF
	}
	limit := maxInput
	if !c.LoggedIn {
		limit = maxStranger
	}
	if c.socket.In.Len() > limit {
		c.set.pool.Log.Warn("closing a client that sent too much without reading or logging in", "client", c.Addr, "limit", limit)
		err = io.EOF
	}
	if err != nil {
		c.close()
	}
}

// Touch has the client served and flushed in this turn, or the next.
func (c *Client) Touch() {
	if !c.touched {
		c.touched = true
		c.set.touched = append(c.set.touched, c)
	}
}

// Ended reports whether the client has stopped sending.
func (c *Client) Ended() bool { return c.ended }

// Quit has the client closed once it has had its replies. None of its later commands runs.
func (c *Client) Quit() { c.quit = true }

// Closed reports whether the client is gone.
func (c *Client) Closed() bool { return c.Replies.Closed() }

// close ends the client now. Replies still to come are discarded.
func (c *Client) close() {
	s := c.set
	c.socket.Close()
	c.Replies.Close()
	delete(s.clients, c)
	if (c.ended || c.quit) && !c.malformed {
		s.counters.ClientEOF++
	} else {
		s.counters.ClientErr++
	}
	s.totals.Connected.Add(-1)
	s.server.Forget(c)
	c.front.finish()
	c.work.stop()
}

// Keep counts bytes that are held for the client outside its buffers. A negative number gives them back.
func (c *Client) Keep(bytes int) {
	c.kept += bytes
	c.set.loop.Buffers.Charge(bytes)
}

// KeptSize is what it takes to keep a copy of some names, for Keep.
func KeptSize[T string | []byte](names ...T) (bytes int) {
	for _, name := range names {
		bytes += len(name) + keptExtra
	}
	return bytes
}

// Connection is what CLIENT LIST shows beside the Session.
type Connection struct {
	FD                 int
	Age, Idle          time.Duration
	Input, InputSize   int // bytes, and the size of their block
	Output, OutputSize int
}

// Connection describes the client's socket and buffers.
func (c *Client) Connection() Connection {
	d := Connection{FD: c.socket.FD(), Age: c.Now() - c.joined, Idle: c.Now() - c.heard, Input: c.socket.In.Len(), InputSize: c.socket.In.Cap()}
	d.Output, d.OutputSize = c.Replies.Output()
	return d
}
