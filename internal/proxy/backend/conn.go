package backend

import (
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/pool/link"
	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/stats"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	maxBacklog  = 1 << 20 // bytes that a node has not taken, before commands for it wait
	redialEvery = 100 * time.Millisecond
)

// Conn is a connection to a node, through any number of redials. It is one of three kinds: shared by
// all of a loop's clients, private to one that blocks or watches, or a feed of published messages.
type Conn struct {
	set   *Set
	node  *pool.Node
	stats *stats.Node

	socket   event.Socket
	identity link.Socket // of the latest socket, as the node knows it
	named    string      // the generation in its name
	out      buffer.Buffer
	scanner  resp.Scanner
	protocol resp.Protocol
	noTouch  bool  // CLIENT NO-TOUCH is on
	fault    error // found in a reply; those behind it cannot be trusted

	pending        pendingQueue
	sent, answered uint64
	progress       time.Duration // when the node last showed life
	large          isolation
	unflushed      bool
	paused         bool // it is not read
	pausedAt       time.Duration

	dialing  bool
	dialErr  error
	redialAt time.Duration
	retired  bool // out of the view; it closes when its replies are in
	closed   bool // for good

	lending               // of a shared connection
	loan                  // of a private one
	subscriber Subscriber // of a feed
}

// Node is the node at the other end, as the latest view that had it.
func (c *Conn) Node() *pool.Node { return c.node }

// IsOpen reports whether it has a socket now.
func (c *Conn) IsOpen() bool { return c.socket.IsOpen() }

// Retired reports whether the view no longer has its node, or is of another generation.
func (c *Conn) Retired() bool { return c.retired }

// Identity tells the connection's present socket from its earlier and later ones.
func (c *Conn) Identity() link.Socket { return c.identity }

// Usable says why nothing can be sent to the node now, or is nil.
func (c *Conn) Usable() *hold.Reason {
	if c.IsOpen() && !c.node.Link.Unsettled() {
		if c.out.Len() >= maxBacklog || c.isolating() {
			return hold.ForRoom
		}
		return nil
	}
	err := c.node.Link.Err()
	if err == nil {
		c.Connect()
		err = c.dialErr
	}
	if err != nil {
		return hold.NodeDown(c.node.Name, err)
	}
	return hold.ForPool("ERR node " + c.node.Name + " does not answer")
}

// Connect starts a dial off the loop, unless the connection is open or should not be.
func (c *Conn) Connect() {
	s := c.set
	if c.IsOpen() || c.dialing || c.retired || s.loop.Now < c.redialAt || c.node.FormerAddr != "" {
		return
	}
	c.dialing = true
	p, view, k := s.pool, s.view, c.node.Link
	c.named = view.ConnGeneration()
	dial := func() (link.Socket, error) { return p.Connect(view, k) }
	if c.subscriber != nil {
		dial = k.Listen
	}
	// The reserve of descriptors is not for what a client has only now asked for.
	optional := c.lender != nil || c.subscriber != nil && !c.subscriber.HasTopics()
	go func() {
		socket, err := dial()
		if err == nil && optional {
			if err = s.checkFD(socket.FD); err != nil {
				unix.Close(socket.FD)
			}
		}
		posted := s.loop.Post(func() { c.connected(socket, err) })
		if !posted && err == nil {
			unix.Close(socket.FD)
		}
	}()
}

func (c *Conn) connected(socket link.Socket, err error) {
	c.dialing = false
	if err == nil && c.retired {
		unix.Close(socket.FD)
	} else if err == nil {
		err = c.open(socket)
	}
	c.dialErr = err
	if err != nil {
		c.redialAt = c.set.loop.Now + redialEvery
	}
	if errors.Is(err, store.ErrStale) { // the next view or the next dial will do better
		c.dialErr = nil
	}
}

func (c *Conn) open(socket link.Socket) error {
	sameServer := socket.RunID == c.identity.RunID
	c.identity = socket
	c.progress = c.set.loop.Now
	if err := c.socket.Open(c.set.loop, socket.FD, c); err != nil {
		return err
	}
	c.stats.Connections++
	c.stats.TotalConnections++
	if c.subscriber != nil {
		c.subscriber.Connected(c, sameServer)
	}
	return nil
}

// timeout is how long the node may be silent, or 0 for ever.
func (c *Conn) timeout() time.Duration {
	switch {
	case c.blocksForEver():
		return 0
	case c.retired:
		return c.set.pool.Patience
	}
	return c.set.pool.Config.Timeout
}

// Expire drops the socket if its server has been replaced, or has owed a reply for the timeout, if there is one.
func (c *Conn) Expire(timeout time.Duration) {
	if run := c.node.Link.RunID(); c.IsOpen() && run != "" && run != c.identity.RunID {
		c.disconnect(fmt.Sprintf("ERR node %s was restarted or replaced", c.node.Name))
	} else if !c.pending.empty() && timeout > 0 && c.set.loop.Now-max(c.pending.first().sent, c.progress) >= timeout {
		c.stats.TimedOut++
		c.disconnect(fmt.Sprintf("ERR node %s did not answer within %v", c.node.Name, timeout))
	}
}

// Close ends the connection for good.
func (c *Conn) Close() {
	c.retired = true
	c.closed = true
	c.disconnect("")
}

// loseIf drops the socket after an error in reading or writing it.
func (c *Conn) loseIf(cause error) {
	if cause == nil {
		return
	}
	if errors.Is(cause, io.EOF) {
		cause = errors.New("closed by the node")
		c.stats.EOF++
	} else {
		c.stats.Err++
	}
	if c.answered+1 == c.large.position {
		cause = fmt.Errorf("%w; the request may be over its proto-max-bulk-len or client-query-buffer-limit", cause)
	}
	c.node.Link.Suspect()
	c.disconnect(fmt.Sprintf("ERR lost the connection to node %s: %v", c.node.Name, cause))
}

// disconnect drops the socket, and answers its commands with an error.
func (c *Conn) disconnect(message string) {
	if !c.IsOpen() {
		return
	}
	c.socket.Close()
	c.set.loop.Buffers.Release(&c.out)
	c.stats.Connections--
	c.scanner = resp.Scanner{}
	c.protocol = resp.RESP2
	c.noTouch = false
	c.fault = nil
	c.paused = false
	if !c.pending.empty() && c.subscriber == nil {
		c.node.Link.Abandon(c.identity)
	}
	failure := resp.AppendError(nil, message+"; the command may or may not have run")
	for !c.pending.empty() {
		c.answer(failure).deliver(failure)
	}
}
