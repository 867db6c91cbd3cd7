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

// Changed makes the loop a pool.Follower.
func (l *loop) Changed(c *pool.Change, done func()) {
	l.post(func() {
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
			if link := b.node.Link; b.shared == nil && !b.retired {
				bar.waits = append(bar.waits, func() bool { return l.hears(link) })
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
