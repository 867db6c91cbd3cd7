package backend

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/proxy/reply"
)

const (
	maxPrivate = 2048 // for each node and loop
	// IdleTimeout is how long a connection that no client needs stays open.
	IdleTimeout = 10 * time.Second
)

// lending is a shared connection's record of the private ones to its node.
type lending struct {
	lent  int     // that exist
	spare []*Conn // of those, the ones that no client has
}

// loan is the state of a private connection.
type loan struct {
	lender   *Conn
	borrower *reply.Queue // nil while it is spare
	blocked  *blocked     // nil unless a blocking command is in flight
}

type blocked struct {
	interrupted bool
	unblocking  bool // a CLIENT UNBLOCK is on its way
}

// Private holds a connection that one client has to itself, to block or to watch on. The zero value holds none.
type Private struct {
	*Conn
}

// Borrow makes p a connection to the same node as shared, and says why it cannot be used yet.
func (p *Private) Borrow(shared *Conn, borrower *reply.Queue) *hold.Reason {
	if !p.IsTo(shared) {
		p.Return()
		p.Conn = shared.lend()
		if p.Conn == nil {
			return hold.Refuse(fmt.Sprintf("ERR too many clients are blocked or watching on node %s", shared.node.Name))
		}
		p.borrower = borrower
	}
	return p.Usable()
}

// IsTo reports whether p holds a connection to the same node as shared.
func (p *Private) IsTo(shared *Conn) bool { return p.Conn != nil && p.lender == shared }

// Return gives the connection back, if p holds one. It is lent again once its replies are in.
func (p *Private) Return() {
	if p.Conn != nil {
		p.borrower = nil
		p.progress = p.set.loop.Now
		p.lender.spare = append(p.lender.spare, p.Conn)
		p.Conn = nil
	}
}

// lend returns the spare connection that was used last, so that the others go idle and close. At the limit it returns nil.
func (c *Conn) lend() *Conn {
	for i, spare := range slices.Backward(c.spare) {
		if spare.pending.empty() {
			c.spare = slices.Delete(c.spare, i, i+1)
			return spare
		}
	}
	if c.lent >= maxPrivate {
		return nil
	}
	private := &Conn{set: c.set, node: c.node, stats: c.stats, loan: loan{lender: c}}
	c.lent++
	c.set.all = append(c.set.all, private)
	return private
}

// tickPrivate closes a private connection that is no longer of use.
func (c *Conn) tickPrivate() {
	if c.blocked != nil {
		c.tickBlocked()
	}
	inUse := c.borrower != nil || !c.pending.empty() || c.dialing
	worthKeeping := c.IsOpen() && !c.retired && c.set.loop.Now-c.progress < IdleTimeout
	if inUse || worthKeeping {
		return
	}
	c.Close()
	c.lender.lent--
	c.lender.spare = slices.DeleteFunc(c.lender.spare, func(other *Conn) bool { return other == c })
}

// Block sends a command that may wait for ever. It has no timeout, and its latency is not counted.
func (p *Private) Block(frame []byte, then func(reply []byte)) {
	c := p.Conn
	c.blocked = &blocked{}
	c.Send(frame, Recipient{Func: func(reply []byte) {
		c.blocked = nil
		then(reply)
	}})
}

// IsBlocked reports whether Block has yet to be answered.
func (p *Private) IsBlocked() bool { return p.Conn != nil && p.blocked != nil }

// Interrupt has a blocked command end soon, with its real reply or with an UNBLOCKED error.
func (p *Private) Interrupt() {
	if p.Conn != nil {
		p.interrupt()
	}
}

// InterruptAll interrupts every blocked command.
func (s *Set) InterruptAll() {
	for _, c := range s.all {
		c.interrupt()
	}
}

func (c *Conn) blocksForEver() bool { return c.blocked != nil && !c.blocked.interrupted }

func (c *Conn) interrupt() {
	if c.blocksForEver() {
		c.blocked.interrupted = true
		c.progress = c.set.loop.Now // its timeout starts here
		c.unblock()
	}
}

func (c *Conn) tickBlocked() {
	switch err := c.node.Link.Err(); {
	case err != nil && !node.IsReply(err):
		c.disconnect(hold.NodeDown(c.node.Name, err).Error)
	case c.blocked.interrupted:
		c.unblock()
	case c.retired:
		c.interrupt()
	}
}

// unblock is repeated until the reply comes, since CLIENT UNBLOCK may overtake the command that it is meant for.
func (c *Conn) unblock() {
	state, loop := c.blocked, c.set.loop
	i := slices.IndexFunc(c.set.all, func(other *Conn) bool {
		return other.lender == nil && other.IsOpen() && other.identity.RunID == c.identity.RunID
	})
	if state.unblocking || i < 0 {
		return
	}
	state.unblocking = true
	c.set.all[i].Do(func(reply []byte) {
		state.unblocking = false
		if string(reply) == ":0\r\n" {
			loop.NextTick = min(loop.NextTick, loop.Now+time.Millisecond)
		}
	}, "CLIENT", "UNBLOCK", strconv.FormatInt(c.identity.ID, 10), "ERROR")
}
