package proxy

import (
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/pool"
)

// barrier waits for the commands that were in flight when the view changed.
type barrier struct {
	waits []wait
	done  func()
}

type wait struct {
	backend *backend
	sent    uint64
}

func (w wait) over() bool { return w.backend.answered >= w.sent }

// Changed makes the loop a pool.Follower.
func (l *loop) Changed(c *pool.Change, done func()) {
	l.post(func() {
		bar := &barrier{done: done}
		for _, b := range l.backends {
			if b.head != nil && slices.Contains(c.Barrier, b.node.ID) {
				bar.waits = append(bar.waits, wait{b, b.sent})
			}
		}
		l.barrier = bar // an earlier one has no mover waiting on it any more
	})
}

func (l *loop) passBarrier() {
	if l.barrier == nil {
		return
	}
	if l.barrier.waits = slices.DeleteFunc(l.barrier.waits, wait.over); len(l.barrier.waits) == 0 {
		l.barrier.done()
		l.barrier = nil
	}
}
