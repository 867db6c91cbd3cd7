package proxytest

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
)

// Gate stops a mover the first time it reaches a step.
type Gate struct {
	t             testing.TB
	reached, open chan struct{}
	opening       sync.Once
}

// StartGated starts a proxy whose mover stops at a step.
func (r *Rig) StartGated(step mover.Step) (*Proxy, *Gate) {
	r.t.Helper()
	g := &Gate{t: r.t, reached: make(chan struct{}), open: make(chan struct{})}
	var used atomic.Bool
	r.Options.Tuning.OnStep = func(s mover.Step) {
		if s == step && !used.Swap(true) {
			close(g.reached)
			<-g.open
		}
	}
	p := r.Start()
	r.Options.Tuning.OnStep = nil
	r.t.Cleanup(g.Open)
	return p, g
}

// Await returns once the mover has stopped.
func (g *Gate) Await() {
	g.t.Helper()
	select {
	case <-g.reached:
	case <-time.After(time.Minute):
		g.t.Fatal("the mover never reached its step")
	}
}

// Open lets the mover go on.
func (g *Gate) Open() { g.opening.Do(func() { close(g.open) }) }

// StartDrain drains node i in the background, and returns a function that waits for the outcome.
func (p *Proxy) StartDrain(i int) func() error {
	done := make(chan error, 1)
	go func() {
		_, err := p.Drain(i, mover.MoveOptions{})
		done <- err
	}()
	return func() error { return <-done }
}
