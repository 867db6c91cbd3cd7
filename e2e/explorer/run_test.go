package explorer

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
)

// run is one schedule being played out.
type run struct {
	*world
	schedule schedule
	counter  *tripCounter
	held     chan struct{} // closed when the first operation reaches its round trip

	mu         sync.Mutex
	unfinished []job
}

func (r *run) wasHeld() bool {
	select {
	case <-r.held:
		return true
	default:
		return false
	}
}

// play returns a violation, or nil.
func (r *run) play() error {
	first, second, err := r.setUp()
	if err != nil {
		return fmt.Errorf("setting up: %w", err)
	}
	lateDone, err := r.delayWrites()
	if err != nil {
		return err
	}
	firstDone := r.holdFirst(first)
	err = r.strike()
	if err != nil {
		return err
	}
	err = r.await("the second operation", r.start(func() { r.perform("second", second, true) }))
	if err != nil {
		return err
	}
	r.useSecond()
	clientsDone := r.useFirst()

	r.history.note("the first proxy's traffic goes on")
	r.first.network.release()
	if !r.first.alive() {
		r.first.network.awaitClosed()
		_ = r.lapseLease() // in case that was a request for it; keepLapsing tries again
	}
	err = r.await("the first operation", firstDone)
	if err != nil {
		return err
	}
	r.history.note("the third party's writes arrive")
	r.third.network.release()
	for _, done := range []<-chan struct{}{lateDone, clientsDone} {
		err = r.await("a client's answer", done)
		if err != nil {
			return err
		}
	}
	for _, j := range []job{first, second} {
		if j.last != nil {
			j.last()
		}
	}
	return r.audit(r.unfinished)
}

// rehearse runs the first operation with nothing in its way but the third party, and returns its round trips.
func (r *run) rehearse() ([]trip, error) {
	first, _, err := r.setUp()
	if err != nil {
		return nil, err
	}
	_, err = r.delayWrites()
	if err != nil {
		return nil, err
	}
	r.stallRivals(true)
	r.watchFirst()
	err = first.run()
	return r.counter.counted(), err
}

func (r *run) setUp() (first, second job, err error) {
	err = r.populate()
	if err != nil {
		return first, second, err
	}
	first, err = r.schedule.first.plan(r.world, r.first)
	if err != nil || r.schedule.second.plan == nil {
		return first, second, err
	}
	second, err = r.schedule.second.plan(r.world, r.second)
	return first, second, err
}

// delayWrites has the third proxy route some writes, and keeps them on the wire.
func (r *run) delayWrites() (done <-chan struct{}, err error) {
	calls := r.third.sets(startingOn(r.schedule.late, keysWith("late"))...)
	routed := make(chan struct{})
	announce := sync.OnceFunc(func() { close(routed) })
	r.third.network.watch(func(sent request) verdict {
		if !sent.contains(":late") || sent.commands[0].name() != "SET" { // its mover may name those keys too
			return deliver
		}
		announce()
		return holdRequest
	})
	done = r.start(func() {
		_, _ = r.third.pipeline(r.ctx, calls) // the history has the outcome
		announce()
	})
	return done, r.await("the third party's writes", routed)
}

// holdFirst starts the first operation, and returns once it is held. If this time it ends without that round trip, it returns then.
func (r *run) holdFirst(first job) (done <-chan struct{}) {
	r.stallRivals(true)
	defer r.stallRivals(false)
	r.watchFirst()
	done = r.start(func() { r.perform("first", first, false) })
	select {
	case <-r.held:
	case <-done:
	case <-r.ctx.Done():
	}
	if r.schedule.first.from != "" {
		r.onStep.set(r.first.name, nil)
	}
	r.first.network.watch(nil)
	return done
}

// watchFirst has the first proxy's requests judged, from the step at which its operation's round trips count.
func (r *run) watchFirst() {
	from := r.schedule.first.from
	if from == "" {
		r.first.network.watch(r.judge)
		return
	}
	begin := sync.OnceFunc(func() { r.first.network.watch(r.judge) })
	r.onStep.set(r.first.name, func(step mover.Step) {
		if step == from {
			begin()
		}
	})
}

func (r *run) stallRivals(stalled bool) {
	if r.schedule.first.raced {
		r.second.network.stall(directoryName, stalled)
		r.third.network.stall(directoryName, stalled)
	}
}

func (r *run) judge(sent request) verdict {
	name := r.counter.count(sent)
	if name == "" || name != r.schedule.trip {
		return deliver
	}
	r.history.note(fmt.Sprintf("%s at %s: %.60q", r.schedule.fate, name, sent.commands[0]))
	close(r.held)
	if r.schedule.fate == slowed {
		return holdReply
	}
	return holdAndStop
}

// strike deals the held operation its fate.
func (r *run) strike() error {
	switch r.schedule.fate {
	case killed:
		r.first.kill()
	case cutOff:
		r.first.network.stall(directoryName, true)
		r.first.network.thaw()
	case slowed:
		if r.wasHeld() {
			r.first.network.awaitHeldReply()
		}
	}
	r.keepLapsing()
	if r.tuning.ServeAtOnce {
		r.keepReleasingScan()
	}
	return r.lapseLease()
}

// perform runs a job, and if patient does so again while it fails for a reason that passes.
func (r *run) perform(which string, j job, patient bool) {
	r.history.note("the " + which + " operation starts")
	var err error
	_ = retry(r.ctx, func() error {
		err = j.run()
		if patient && mover.Transient(err) {
			return err
		}
		return nil
	})
	r.history.note(fmt.Sprintf("the %s operation returns %v", which, err))
	if err != nil && j.finish != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.unfinished = append(r.unfinished, j)
	}
}

// useSecond reads and writes while the first operation is still held. Errors are allowed.
func (r *run) useSecond() {
	_ = r.second.catchUp()
	_, _ = r.second.pipeline(r.ctx, gets(keysWith("busy")...))
	_, _ = r.second.pipeline(r.ctx, r.second.sets(keysWith("busy", "mid")...))
}

// useFirst reads and writes through the held proxy, which routes by what it knew before.
// Some of that must wait until the proxy goes on, so it returns once the commands have had time to be routed.
func (r *run) useFirst() (done <-chan struct{}) {
	var clients sync.WaitGroup
	if r.first.alive() {
		for _, node := range nodeNames { // a client for each, so that one that waits does not hold the others up
			reads := gets(startingOn(node, keysWith("busy"))...)
			writes := r.first.sets(startingOn(node, keysWith("held"))...)
			clients.Go(func() { _, _ = r.first.pipeline(r.ctx, slices.Concat(reads, writes)) })
		}
	}
	done = r.start(clients.Wait)
	select {
	case <-done:
	case <-time.After(r.tuning.Patience / 2):
	}
	return done
}

// report tells all that is known of a violation.
func (r *run) report(err error) string {
	steps := ""
	if !errors.Is(err, errWrongAnswer) { // which lists them itself
		steps = "steps:\n" + r.history.describe(register{})
	}
	return fmt.Sprintf("%s=%s %s=%s\n%v\n%slog:\n%s", poolEnv, r.kind, scheduleEnv, r.schedule, err, steps, r.log.String())
}
