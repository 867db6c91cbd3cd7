// Package backend owns one event loop's connections to the nodes, and the commands in flight on them.
// It must not know of a client or a key: it sends frames, and gives each reply to whoever asked for it.
//
// A command is written only to a live connection, and fails with it. None is
// kept for the next connection, since by then its unit may have moved.
package backend

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/pool/link"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/reply"
	"github.com/ideaproxy/ideaproxy/internal/stats"
	"github.com/ideaproxy/ideaproxy/store"
)

// Set is a loop's connections, and the view of the pool that they are for.
type Set struct {
	loop     *event.Loop
	counters *stats.Counters
	checkFD  func(fd int) error
	pool     *pool.Pool
	view     *pool.View

	shared    [store.IDSpace]*Conn // by node id; one for each node of the view
	all       []*Conn              // those, the private ones, and retired ones that are still finishing
	unflushed []*Conn
}

// NewSet returns a set with no connections. checkFD says why a connection for one client must not keep its descriptor, or returns nil.
func NewSet(loop *event.Loop, p *pool.Pool, counters *stats.Counters, checkFD func(fd int) error) *Set {
	return &Set{loop: loop, counters: counters, checkFD: checkFD, pool: p, view: p.View()}
}

// Pool is the pool that the loop serves.
func (s *Set) Pool() *pool.Pool { return s.pool }

// View is what the loop routes by. It changes only in Refresh.
func (s *Set) View() *pool.View { return s.view }

// Refresh takes the pool's latest view. It retires the connections that are not valid in it.
func (s *Set) Refresh() {
	old := s.view
	s.view = s.pool.View()
	if s.view.Layout != old.Layout {
		s.layOut(old)
	}
}

func (s *Set) layOut(old *pool.View) {
	previous := map[*link.Link]*Conn{}
	for _, n := range old.Nodes {
		previous[n.Link] = s.shared[n.ID%store.IDSpace]
	}
	clear(s.shared[:])
	for _, c := range s.all {
		c.retired = true
	}
	for _, n := range s.view.Nodes {
		// Within a generation another id means that the node has been out of the pool. The next may number the same nodes afresh.
		c := previous[n.Link]
		if c == nil || !s.view.KeepsConnections(old) || c.node.ID != n.ID && s.view.Store == old.Store {
			c = &Conn{set: s, stats: s.counters.Node(n.Name)}
			s.all = append(s.all, c)
		}
		c.node = n
		c.retired = false
		s.shared[n.ID%store.IDSpace] = c
	}
	for _, c := range s.all {
		if c.lender != nil {
			c.node = c.lender.node
			c.retired = c.lender.retired
		}
	}
	s.loop.NextTick = 0 // to dial the new nodes now
}

// SwitchPool closes every connection, and goes on with another pool's.
func (s *Set) SwitchPool(p *pool.Pool) {
	for _, c := range s.all {
		c.disconnect("ERR node " + c.node.Name + " did not answer before the reload")
	}
	p.Inherit(s.pool)
	s.pool = p
	s.Refresh()
}

// Of returns a node's shared connection, or nil if the view has no such node.
func (s *Set) Of(id uint32) *Conn {
	if c := s.shared[id%store.IDSpace]; c != nil && c.node.ID == id {
		return c
	}
	return nil
}

// Cached returns the shared connection to a unit's node, or nil if the unit is not cached.
func (s *Set) Cached(u store.Unit) *Conn { return s.shared[s.view.Cached(u)] }

// Tick times out, redials and retires connections.
func (s *Set) Tick() {
	for _, c := range s.all {
		c.Expire(c.timeout())
		c.keepAlive()
		c.keepName()
		switch {
		case c.lender != nil:
			c.tickPrivate()
		case c.retired && c.pending.empty() && c.lent == 0:
			c.Close()
		case c.node.Link.Err() == nil:
			c.Connect()
		}
	}
	// Only now, because ticking one connection may look through the others.
	s.all = slices.DeleteFunc(s.all, func(c *Conn) bool { return c.closed })
}

// Trim gives back the memory of a burst of commands.
func (s *Set) Trim() {
	for _, c := range s.all {
		if c.pending.empty() {
			c.pending = pendingQueue{}
		}
	}
}

// Busy reports whether any command is in flight.
func (s *Set) Busy() bool {
	return slices.ContainsFunc(s.all, func(c *Conn) bool { return !c.pending.empty() })
}

// NeedsFlush reports whether anything has been queued since the last Flush.
func (s *Set) NeedsFlush() bool { return len(s.unflushed) > 0 }

// Flush writes once to each connection that has something to write.
func (s *Set) Flush() {
	for i := 0; i < len(s.unflushed); i++ { // losing one may write to another
		s.unflushed[i].flush()
	}
	s.unflushed = s.unflushed[:0]
}

// Barrier returns a function that reports whether all that has been sent to some nodes until now is answered.
// It leaves out commands that block, unless they are interrupted: they wait on units that are not being moved.
func (s *Set) Barrier(nodes []uint32) (passed func() bool) {
	sent := map[*Conn]uint64{}
	for _, c := range s.all {
		if slices.Contains(nodes, c.node.ID) && !c.blocksForEver() {
			sent[c] = c.Sent()
		}
	}
	return func() bool {
		maps.DeleteFunc(sent, (*Conn).HasAnswered)
		return len(sent) == 0
	}
}

// Discard frees what has arrived of the replies for a queue that has been closed.
func (s *Set) Discard(q *reply.Queue) {
	for _, c := range s.all {
		if c.socket.In.Len() > 0 && c.nextFor() == q {
			c.loseIf(c.receive())
		}
	}
}

// Arriving returns the memory that incomplete replies take, by whom they are for.
func (s *Set) Arriving() map[*reply.Queue]int {
	bytes := map[*reply.Queue]int{}
	for _, c := range s.all {
		if c.socket.In.Cap() > 0 && !c.pending.empty() {
			bytes[cmp.Or(c.nextFor(), c.borrower)] += c.socket.In.Cap()
		}
	}
	return bytes
}

// Pace stops reading the nodes whose next reply would only queue behind a slower node's, or with on false reads all.
// It returns for how long any has not been read. The oldest command in flight is first
// both for its node and for its client, so some node is always read.
func (s *Set) Pace(on bool) (longest time.Duration) {
	now := s.loop.Now
	for _, c := range s.all {
		pause := on && c.nextFor() != nil && c.pending.first().Slot.RunsAhead()
		if pause || c.paused {
			c.progress = now // its silence is our doing
		}
		if pause != c.paused {
			c.paused = pause
			c.pausedAt = now
			c.markUnflushed() // which changes what it is watched for
		}
		if pause {
			longest = max(longest, now-c.pausedAt)
		}
	}
	return longest
}

// CountQueues brings the nodes' counts of commands in flight up to date. That is too dear to do for each command.
func (s *Set) CountQueues() {
	s.counters.ClearQueues()
	for _, c := range s.all {
		c.pending.addTo(c.stats, c.out.Len())
	}
}

// Close closes every shared and private connection.
func (s *Set) Close() {
	for _, c := range s.all {
		c.Close()
	}
}
