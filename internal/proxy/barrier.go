package proxy

import (
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/pool"
)

// barrier waits for the commands that were in flight when the view changed.
type barrier struct {
	waits []func() bool // each reports whether it is over
	done  func()
}

// follower is a loop as one pool sees it. During a reload there are two.
type follower struct {
	loop *loop
	pool *pool.Pool
}

func (s *Server) followers(p *pool.Pool) (all []pool.Follower) {
	for _, l := range s.loops {
		all = append(all, follower{l, p})
	}
	return all
}

func (f follower) Changed(c *pool.Change, done func()) {
	l := f.loop
	l.post(func() {
		if l.pool != f.pool { // it has no connections of that one's
			done()
			return
		}
		bar := &barrier{done: done}
		for _, b := range l.backends {
			if owner := b.owner; owner != nil && owner.watchOn == b && owner.watch != nil && slices.ContainsFunc(owner.watch.units, c.Touches) {
				owner.watch.broken = true
			}
			if b.blocked != nil && slices.ContainsFunc(b.blocked.units, c.Touches) {
				l.interrupt(b)
			}
			if !slices.Contains(c.Barrier, b.node.ID) {
				continue
			}
			// A command that blocks on other units may go on blocking.
			if sent := b.sent; b.blocked == nil || b.blocked.interrupted {
				bar.waits = append(bar.waits, func() bool { return b.answered >= sent })
			}
			if b.shared == nil && !b.retired {
				bar.waits = append(bar.waits, func() bool { return b.retired || l.hears(b.node) })
			}
		}
		l.barrier = bar // an earlier one has no mover waiting on it any more
	})
}

func (l *loop) passBarrier() {
	if l.barrier == nil {
		return
	}
	if l.barrier.waits = slices.DeleteFunc(l.barrier.waits, func(over func() bool) bool { return over() }); len(l.barrier.waits) == 0 {
		l.barrier.done()
		l.barrier = nil
	}
}
