package pool

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

// barriers tells the directory, and so the mover, how far into the log this proxy's loops have come.
type barriers struct {
	*settings
	followers []Follower
	latest    atomic.Pointer[barrier]
	heard     atomic.Pointer[acknowledgement] // the last that the directory took while this proxy was registered
	due       wakeup.Signal                   // raised by a new barrier, and by a registration, which resets the acknowledgement
}

// barrier is a log position on its way to being acknowledged.
type barrier struct {
	view   *View
	nodes  []uint32
	passed chan struct{} // by every follower
}

type acknowledgement struct {
	store *store.Store
	seq   uint64
}

// acknowledged returns the last position at which a generation's movers are known to have heard this proxy.
func (s *barriers) acknowledged(generation *store.Store) (seq uint64, ok bool) {
	if a := s.heard.Load(); a != nil && a.store == generation {
		return a.seq, true
	}
	return 0, false
}

// start tells the followers of a change, which v already shows.
func (s *barriers) start(v *View, c *Change) {
	b := &barrier{view: v, nodes: c.Barrier, passed: make(chan struct{})}
	var left atomic.Int32
	left.Store(int32(len(s.followers)) + 1)
	done := func() {
		if left.Add(-1) == 0 {
			close(b.passed)
		}
	}
	for _, f := range s.followers {
		f.Changed(c, done)
	}
	done() // there may be no follower
	s.latest.Store(b)
	s.due.Raise()
}

// run acknowledges the latest barrier whenever that is due.
func (s *barriers) run() {
	for wait := time.Hour; wakeup.Sleep(s.ctx, wait, s.due); {
		b := s.latest.Load()
		if b == nil {
			continue
		}
		select {
		case <-b.passed:
			wait = s.acknowledge(b)
		case <-s.due:
			wait = 0
		case <-s.ctx.Done():
		}
	}
}

// acknowledge returns how long to wait before trying again.
func (s *barriers) acknowledge(b *barrier) time.Duration {
	if b.view.Detached() && b.view.built { // its loops route by a table that lacks the directory's marks
		return time.Hour
	}
	for _, n := range b.view.Nodes {
		if n.Link.Unsettled() && slices.Contains(b.nodes, n.ID) {
			return 5 * time.Millisecond
		}
	}
	ctx, cancel := s.DirectoryTimeout()
	defer cancel()
	registered, err := b.view.Store.AckRegistered(ctx, s.name, b.view.Seq)
	if err == nil && !registered && b.view.Table != nil { // it dials without registering
		if err = b.view.Store.Register(ctx, s.name); err == nil {
			return 0
		}
	}
	if err != nil {
		return pollEvery / 2
	}
	if registered {
		s.heard.Store(&acknowledgement{b.view.Store, b.view.Seq})
	}
	return time.Hour
}
