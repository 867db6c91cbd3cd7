package pool

import (
	"slices"
	"sync/atomic"
	"time"
)

// barrier is a log position on its way to being acknowledged.
type barrier struct {
	view   *View
	nodes  []uint32
	passed chan struct{} // by every follower
}

func (p *Pool) startBarrier(v *View, c *Change) {
	b := &barrier{view: v, nodes: c.Barrier, passed: make(chan struct{})}
	var left atomic.Int32
	left.Store(int32(len(p.followers)) + 1)
	done := func() {
		if left.Add(-1) == 0 {
			close(b.passed)
		}
	}
	for _, f := range p.followers {
		f.Changed(c, done)
	}
	done()
	p.barrier.Store(b)
	p.reack.raise()
}

// acknowledge answers the latest barrier, and again after each registration.
func (p *Pool) acknowledge() {
	for wait := time.Hour; pause(p.ctx, wait, p.reack); {
		b := p.barrier.Load()
		if b == nil {
			continue
		}
		select {
		case <-b.passed:
			wait = p.ack(b)
		case <-p.reack:
			wait = 0
		case <-p.ctx.Done():
		}
	}
}

// ack returns how long to wait before trying again.
func (p *Pool) ack(b *barrier) time.Duration {
	for _, n := range b.view.Nodes {
		if n.Link.Unsettled() && slices.Contains(b.nodes, n.ID) {
			return 5 * time.Millisecond
		}
	}
	ctx, cancel := p.callTimeout()
	defer cancel()
	if b.view.store.Ack(ctx, p.name, b.view.Seq) != nil {
		return pollEvery / 2
	}
	return time.Hour
}
