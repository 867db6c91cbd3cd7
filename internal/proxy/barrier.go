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

// follower is a loop as one pool sees it. During a reload there are two pools.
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
	l.events.Post(func() {
		if l.backends.Pool() != f.pool { // it has no connections of that one's
			done()
			return
		}
		// The families come first: the connections' barrier must wait for the commands that they interrupt.
		waits := l.dispatcher.changed(c)
		waits = append(waits, l.backends.Barrier(c.Barrier))
		l.barrier = &barrier{waits, done} // an earlier one has no mover waiting on it any more
	})
}

func (l *loop) passBarrier() {
	b := l.barrier
	if b == nil {
		return
	}
	b.waits = slices.DeleteFunc(b.waits, func(over func() bool) bool { return over() })
	if len(b.waits) == 0 {
		b.done()
		l.barrier = nil
	}
}
