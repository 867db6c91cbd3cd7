// Package wakeup lets a background goroutine sleep until it has work. It imports nothing of ideaproxy.
package wakeup

import (
	"context"
	"time"
)

// Signal wakes one waiting goroutine, now or when it next waits.
type Signal chan struct{}

// NewSignal returns a Signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks. Raising twice before a wait is the same as once.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Sleep waits for d or for wake, which may be nil, and reports whether ctx is still alive.
func Sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	select {
	case <-ctx.Done():
	case <-wake:
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
