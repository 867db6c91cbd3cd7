package proxy

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/poll"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// Limits on one client.
const (
	maxReadAhead = 64 << 10 // of commands that cannot go yet, before it stops being read
	maxUnread    = resp.MaxRequest + 1<<20
	burstWait    = 2 * time.Millisecond
	maxReplies   = 1 << 30 // held for it, before it is closed
	lingerFor    = time.Second
)

type client struct {
	socket
	flow
	backlog chain         // replies behind out, which is not empty then
	took    time.Duration // when out was last empty, or the socket took some of it
	kept    int           // bytes of its transaction, watched keys and subscriptions

	parser resp.Parser
	authed bool
	resp3  bool

	head, tail *request      // awaiting replies, in the order sent
	burst      time.Duration // when the command last answered was sent
	postponed  bool
	alone      bool // its next command waits for all of them

	// The command at the front of in.
	size      int
	warmed    int           // commands behind it whose entries have been read
	command   *command.Spec // nil if it is unknown
	began     time.Duration // when it was first tried; 0 if it has not been
	held      bool          // it cannot go yet
	until     until         // what it waits for
	since     time.Duration // when that began; 0 if it has not waited
	retryAt   time.Duration // while parked
	asking    bool          // for the directory's answer
	working   bool          // off the loop, or blocked on a node
	verdict   *hold         // that the work failed
	askedFor  time.Duration // the began of the last command that askOnce held
	functions *functionSet  // as read for that command
	gathers   int
	gathered  chan struct{} // closed once it is sent, which lets the mover go

	covered int // bytes of in that had arrived before the directory was asked
	expired int // bytes of in that had arrived when a wait ran out

	multi            *multi
	watch            *watch
	blocked          *blocked
	watchOn, blockOn *backend // private connections
	subscriber       *subscriber
	ctx              context.Context
	cancel           context.CancelFunc

	touched   bool
	impatient bool // its command may wait for ever, so it ends when the client stops sending
	ended     bool // nothing more is read
	quit      bool // nothing more is run
	malformed bool
	overrun   bool // it has missed replies or messages, and must be closed
	lingering bool

	// For CLIENT LIST.
	id                            int64
	addr, localAddr               string
	name, library, libraryVersion string
	joined, heard                 time.Duration
	lastCommand                   *command.Spec
}

func (l *loop) adopt(c *client, fd int) {
	if err := l.attach(&c.socket, fd, c); err != nil {
		l.pool.Log.Error("cannot watch a client", "cause", err)
		l.server.clients.Add(-1)
		return
	}
	l.clients[c], c.flow, c.joined, c.heard = struct{}{}, firstFlow, l.now, l.now
}

func (c *client) ready(l *loop, mode poll.Mode) {
	l.touch(c)
	var err error
	switch {
	case c.lingering:
		_, err = l.fill(&c.socket, 16<<10)
		l.stock.release(&c.in)
	case mode&poll.Read != 0 && !c.ended:
		c.heard = l.now
		// A client that has closed its writing half still gets its replies.
		if _, err = l.fill(&c.socket, 16<<10); errors.Is(err, io.EOF) {
			c.ended, err = true, nil
		}
	case mode&poll.Broken != 0:
		err = io.EOF
	}
	if limit := c.inputLimit(); c.in.len() > limit {
		l.pool.Log.Warn("closing a client that sent too much without reading or logging in", "client", c.addr, "limit", limit)
		err = io.EOF
	}
	if err != nil {
		l.drop(c)
	}
}

func (c *client) inputLimit() int {
	if !c.authed {
		return 2 * maxReadAhead
	}
	return maxUnread
}

func (l *loop) touch(c *client) {
	if !c.touched {
		c.touched, l.touched = true, append(l.touched, c)
	}
}

// serve dispatches a client's commands, in order, until one cannot go.
func (l *loop) serve(c *client) {
	if c.asking || c.working || c.retryAt != 0 {
		return
	}
	for c.held = false; c.open && !c.quit && c.in.len() > 0; {
		if c.alone = c.alone && c.head != nil; c.alone || !l.admits(c) || l.handover != nil {
			c.held = true
			return
		}
		var err error
		if c.size, err = c.parser.Parse(c.in.bytes(), &l.cmd); err != nil {
			c.command, c.began = nil, l.now
			l.replyError(c, "ERR "+err.Error())
			c.quit, c.malformed = true, true
		}
		if c.size == 0 {
			return
		}
		if c.began == 0 {
			c.began = l.now
			if c.warmed--; c.warmed < 0 && c.size < c.in.len() && l.lookups.answers == nil && l.view.Ring == nil {
				c.warmed = l.warmCache(c)
			}
		}
		h, before, hits := c.verdict, c.inFlight, l.stats.CacheHits
		if c.verdict, c.impatient = nil, false; h == nil {
			h = l.dispatch(c)
		}
		if h != nil && l.wait(c, h) {
			c.held, l.stats.CacheHits = true, hits // its keys are routed again
			return
		}
		if h == nil {
			if l.sampler.skip--; l.sampler.skip < 0 || c.size >= largeReply || l.values > 0 && c.guess >= largeReply {
				l.sample(c, c.dueSince(before))
			}
		}
		l.advance(c, c.size)
	}
}

// dueSince returns the request that has been added since so many were in flight, unless it is answered.
func (c *client) dueSince(inFlight int) *request {
	if c.inFlight > inFlight && !c.tail.done {
		return c.tail
	}
	return nil
}

// advance drops the command at the front, which is done with.
func (l *loop) advance(c *client, size int) {
	l.stock.consume(&c.in, size)
	c.functions = nil
	c.began, c.since, c.gathers, c.covered, c.expired = 0, 0, 0, c.covered-size, c.expired-size
	if c.endGather(); c.blocked != nil || c.blockOn != nil {
		c.blocked = nil
		l.giveBack(&c.blockOn)
	}
}

func (l *loop) serveClients() {
	for i := 0; i < len(l.touched); i++ { // serving one client may touch another
		c := l.touched[i]
		l.serve(c)
		c.touched = false
	}
	l.served, l.touched = l.touched, l.served[:0]
}

// drop closes a client now. Replies still to come are discarded.
func (l *loop) drop(c *client) {
	l.detach(&c.socket)
	delete(l.clients, c)
	if (c.ended || c.quit) && !c.malformed {
		l.stats.ClientEOF++
	} else {
		l.stats.ClientErr++
	}
	l.server.clients.Add(-1)
	l.forsake(c)
	l.discard(c)
	l.unsubscribeAll(c)
	c.endGather()
	if l.hurry(c); c.blockOn != nil && c.blockOn.blocked == nil {
		l.giveBack(&c.blockOn)
	}
}

// forsake frees the replies held for a closed client, and the one that is arriving.
func (l *loop) forsake(c *client) {
	for len(c.backlog.links) > 0 {
		b := c.backlog.unlink()
		l.stock.release(&b)
	}
	if c.head == nil {
		return
	}
	for r := c.head; r != nil; r = r.next {
		l.stock.release(&r.reply)
		if r.whole != nil {
			for _, part := range r.whole.parts {
				l.stock.release(&part.reply)
			}
		}
	}
	for _, b := range l.backends {
		if b.in.len() > 0 && b.head != nil && b.head.owner() == c {
			if err := l.receive(b); err != nil {
				l.lose(b, err)
			}
		}
	}
}

// hurry ends whatever the client's command is waiting for.
func (l *loop) hurry(c *client) {
	l.interrupt(c.blockOn)
	if c.cancel != nil {
		c.cancel()
		c.ctx = nil
	}
}
