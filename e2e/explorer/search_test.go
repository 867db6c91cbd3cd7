package explorer

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/redistest"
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
	tuning  mover.Tuning
	polling polling
	servers []*servers // a set for each worker
}

func newExplorer(t *testing.T, workers int) *explorer {
	e := &explorer{t: t, tuning: mover.Tuning{Patience: patience}}
	for range workers {
		e.servers = append(e.servers, startServers(t))
	}
	e.learnPolling()
	return e
}

// learnPolling listens to an idle proxy. What it sends in each of two windows of time belongs to no operation.
func (e *explorer) learnPolling() {
	w := newWorld(e.t.Context(), e.servers[0], e.tuning)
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

// each calls f with every index below n and a run of that schedule, until ctx ends.
func (e *explorer) each(ctx context.Context, schedules []schedule, f func(int, *run)) {
	var taken atomic.Int64
	var working sync.WaitGroup
	for _, s := range e.servers {
		working.Go(func() {
			for ctx.Err() == nil {
				i := int(taken.Add(1)) - 1
				if i >= len(schedules) {
					return
				}
				w := newWorld(e.t.Context(), s, e.tuning)
				f(i, &run{world: w, schedule: schedules[i], counter: newTripCounter(e.polling), held: make(chan struct{})})
				w.close()
			}
		})
	}
	working.Wait()
}

// schedules returns all those of some first and second operations. It rehearses each first one to learn its round trips.
func (e *explorer) schedules(firsts, seconds []operation) (all []schedule) {
	var rehearsals []schedule
	for _, first := range firsts {
		for _, v := range variants {
			rehearsals = append(rehearsals, schedule{first: first, fate: v.fate, late: v.late})
		}
	}
	trips := make([][]trip, len(rehearsals))
	e.each(e.t.Context(), rehearsals, func(i int, r *run) {
		var err error
		trips[i], err = r.rehearse()
		if len(trips[i]) == 0 {
			e.t.Errorf("%s made no round trip: %v\n%s", r.schedule.first.name, err, r.log.String())
		} else if err != nil {
			e.t.Logf("%s fails by itself, and is explored as far as it got: %v", r.schedule.first.name, err)
		}
	})
	for i, s := range rehearsals {
		for index, t := range trips[i] {
			if !variants[i%len(variants)].suits(index, t) {
				continue
			}
			s.trip = t.name
			for _, second := range seconds {
				s.second = second
				all = append(all, s)
			}
		}
	}
	return all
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
	e.each(ctx, schedules, func(_ int, r *run) {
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
