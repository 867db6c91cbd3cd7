package explorer

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

const (
	// workers is well above the number of cores, since a schedule spends much of its time waiting.
	workers = 6
	// patience is how long a mover waits before it fences. Too little makes a search less keen, and never wrong.
	patience = 80 * time.Millisecond
	// idleWindow is longer than the period of a proxy's slowest poll.
	idleWindow = 1200 * time.Millisecond
)

// explorer runs schedules, several at a time.
type explorer struct {
	t       *testing.T
	kind    kind
	tuning  mover.Tuning
	polling polling
	servers []*servers // a set for each worker
}

func newExplorer(t *testing.T, k kind) *explorer {
	e := newLoneExplorer(t, k)
	for len(e.servers) < workers {
		e.servers = append(e.servers, startServers(t))
	}
	e.learnPolling()
	return e
}

// newLoneExplorer has one worker, and cannot tell a proxy's polls from round trips. It is quick to start, for a few that are named.
func newLoneExplorer(t *testing.T, k kind) *explorer {
	return &explorer{t: t, kind: k, tuning: mover.Tuning{Patience: patience}, servers: []*servers{startServers(t)}}
}

// learnPolling listens to an idle proxy. What it sends in each of two windows of time belongs to no operation.
func (e *explorer) learnPolling() {
	w := newWorld(e.t.Context(), e.kind, e.servers[0], e.tuning)
	defer w.close()
	redistest.Must(e.t, w.populate())
	var heard [2]polling
	for i := range heard {
		heard[i] = polling{}
		w.first.network.watch(func(r request) verdict {
			heard[i][signature(r)] = true
			return deliver
		})
		pause(w.ctx, idleWindow)
	}
	w.first.network.watch(nil)
	e.polling = polling{}
	for request := range heard[0] {
		e.polling[request] = heard[1][request]
	}
}

// each gives f a run of each schedule in a world of its own, until ctx ends.
func (e *explorer) each(ctx context.Context, schedules []schedule, f func(*run)) {
	var taken atomic.Int64
	var working sync.WaitGroup
	for _, s := range e.servers {
		working.Go(func() {
			for ctx.Err() == nil {
				i := int(taken.Add(1)) - 1
				if i >= len(schedules) {
					return
				}
				w := newWorld(e.t.Context(), e.kind, s, e.tuning)
				w.tuning.ServeAtOnce = schedules[i].first.eager || schedules[i].second.eager
				f(&run{world: w, schedule: schedules[i], counter: newTripCounter(e.polling), held: make(chan struct{})})
				w.close()
			}
		})
	}
	working.Wait()
}

// schedules returns all those of some first and second operations.
func (e *explorer) schedules(firsts, seconds []operation) (all []schedule) {
	trips := e.rehearse(firsts)
	for _, first := range firsts {
		for _, v := range variants {
			for _, t := range trips[rehearsal{first.name, v.late}] {
				if !v.suits(t) {
					continue
				}
				for _, second := range seconds {
					all = append(all, schedule{first: first, trip: t.name, fate: v.fate, second: second, late: v.late})
				}
			}
		}
	}
	return all
}

// rehearsal is what an operation's round trips depend on: a barrier that meets the third party must fence it.
type rehearsal struct{ operation, late string }

// rehearse learns the round trips of operations by running them.
func (e *explorer) rehearse(ops []operation) map[rehearsal][]trip {
	var needed []schedule
	trips := map[rehearsal][]trip{}
	for _, op := range ops {
		for _, v := range variants {
			key := rehearsal{op.name, v.late}
			if _, listed := trips[key]; !listed {
				trips[key] = nil
				needed = append(needed, schedule{first: op, late: v.late})
			}
		}
	}
	var mu sync.Mutex
	e.each(e.t.Context(), needed, func(r *run) {
		name := r.schedule.first.name
		made, err := r.rehearse()
		if len(made) == 0 {
			e.t.Errorf("%s made no round trip: %v\n%s", name, err, r.log.String())
		} else if err != nil {
			e.t.Logf("%s fails by itself, and is explored as far as it got: %v", name, err)
		}
		mu.Lock()
		defer mu.Unlock()
		trips[rehearsal{name, r.schedule.late}] = made
	})
	return trips
}

// violation is a schedule that broke an invariant.
type violation struct {
	schedule schedule
	err      error
	report   string
}

// outcome is how far a search has come.
type outcome struct {
	ran        int
	missed     int // the first operation ended without the round trip that it made in rehearsal
	violations []violation
}

// search runs schedules until proceed, which is told of each, returns false.
func (e *explorer) search(schedules []schedule, proceed func(outcome) bool) outcome {
	ctx, stop := context.WithCancel(e.t.Context())
	defer stop()
	var mu sync.Mutex
	var o outcome
	e.each(ctx, schedules, func(r *run) {
		err := r.play()
		mu.Lock()
		defer mu.Unlock()
		o.ran++
		if !r.wasHeld() {
			o.missed++
		}
		if err != nil {
			o.violations = append(o.violations, violation{r.schedule, err, r.report(err)})
		}
		if !proceed(o) {
			stop()
		}
	})
	return o
}
