package explorer

import (
	"context"
	"time"
)

// planColdStart replaces a proxy with one that cannot reach the directory, and so is not registered. It serves by the seals.
func planColdStart(w *world, a *actor) (job, error) {
	run := func() error {
		a.network.setReachable(directoryName, false)
		err := a.restart()
		if err == nil {
			w.useOffline(a)
		}
		return err
	}
	return job{run: run, last: func() { w.endOffline(a) }}, nil
}

// planReread cuts a proxy off from the directory, and has a move fence it. It must read the seals to serve again.
func planReread(w *world, a *actor) (job, error) {
	a.network.setReachable(directoryName, false)
	run := func() error {
		w.useOffline(a)
		return nil
	}
	return job{run: run, last: func() { w.endOffline(a) }}, w.displace(w.either(a, "n1", "n2"), "n0:live:busy")
}

// useOffline reads and writes through a proxy that has no directory. Errors are allowed.
func (w *world) useOffline(a *actor) {
	limit := scheduleTimeout
	if a != w.first { // it may need what the held operation has marked
		limit = 5 * w.tuning.Patience
	}
	a.try(limit, gets(keysWith("busy")...))
	a.try(limit, a.sets("any:new:op", "n0:dead:op", tagged, contested))
}

// endOffline uses the proxy once more, now that both operations have changed the pool behind it, and gives it the directory back.
func (w *world) endOffline(a *actor) {
	if a.alive() {
		a.try(5*w.tuning.Patience, gets(allKeys...))
		a.try(5*w.tuning.Patience, a.sets(keysWith("busy")...))
	}
	a.network.setReachable(directoryName, true)
}

// try makes calls, and gives up on those that have no answer within a limit. The history has the outcome.
func (a *actor) try(limit time.Duration, calls []call) {
	ctx, cancel := context.WithTimeout(a.ctx, limit)
	defer cancel()
	_, _ = a.pipeline(ctx, calls)
}
