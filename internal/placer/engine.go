package placer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"
)

// idleSync keeps an idle placer near the head of the log.
const idleSync = time.Second

var (
	errBusy      = fmt.Errorf("%d requests are waiting already", maxQueue)
	errTooLong   = fmt.Errorf("no outcome within %v", requestTimeout)
	errContended = fmt.Errorf("other placers got there first %d times", maxConflicts)
)

// engine is the one goroutine that touches the fleet. It works in rounds: catch
// up with the log, decide the requests that are waiting, and commit them in one call.
type engine struct {
	store   store
	log     *slog.Logger
	metrics *metrics
	queue   chan *job

	fleet   *fleet // nil until loaded
	at      string // the last log entry in fleet
	failing bool
}

type job struct {
	ctx       context.Context
	decide    func(*txn) error
	dryRun    bool
	conflicts int
	done      chan error // has room for the outcome
}

// ask has decide run, perhaps many times, and returns the outcome that took effect.
func ask[Result any](ctx context.Context, e *engine, dryRun bool, decide func(*txn) (Result, error)) (Result, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var result, none Result
	j := &job{ctx: ctx, dryRun: dryRun, done: make(chan error, 1)}
	j.decide = func(t *txn) (err error) {
		result, err = decide(t)
		return err
	}
	select {
	case e.queue <- j:
	default:
		return none, errBusy
	}
	select {
	case err := <-j.done:
		return result, err
	case <-ctx.Done():
		return none, errTooLong
	}
}

func (e *engine) run(ctx context.Context) {
	idle := time.NewTicker(idleSync)
	defer idle.Stop()
	var jobs []*job
	for ctx.Err() == nil {
		if len(jobs) == 0 {
			select {
			case j := <-e.queue:
				jobs = append(jobs, j)
			case <-idle.C:
			case <-ctx.Done():
				return
			}
		}
		for len(jobs) < maxRound && len(e.queue) > 0 {
			jobs = append(jobs, <-e.queue)
		}
		var err error
		if err = e.sync(ctx); err == nil {
			jobs, err = e.round(ctx, jobs)
		}
		if err != nil {
			for _, j := range jobs {
				j.done <- err
			}
			jobs = nil
		}
		if ctx.Err() == nil {
			e.report(err)
		}
	}
}

// report logs an outage when it begins and when it ends.
func (e *engine) report(err error) {
	if err != nil && !e.failing {
		e.log.Warn("the placer cannot serve", "cause", err)
	} else if err == nil && e.failing {
		e.log.Info("the placer serves again")
	}
	e.failing = err != nil
}

func (e *engine) sync(ctx context.Context) (err error) {
	if e.fleet != nil {
		e.at, err = e.store.follow(ctx, e.at, e.fleet.apply)
		if errors.Is(err, errLogGap) || errors.Is(err, errRefused) {
			e.log.Warn("loading the fleet again", "cause", err)
			e.fleet = nil
		}
	}
	if e.fleet == nil {
		e.fleet, e.at, err = load(ctx, e.store)
	}
	if err == nil {
		e.metrics.hosts.Set(float64(len(e.fleet.hosts)))
		e.metrics.vms.Set(float64(len(e.fleet.vms)))
	}
	return err
}

// decision is a job's outcome, provided that its round commits.
type decision struct {
	job    *job
	txn    *txn
	writes bool
	err    error
}

// round answers the jobs that it can, and returns the others: after an error, all of them.
func (e *engine) round(ctx context.Context, jobs []*job) ([]*job, error) {
	var decisions []decision
	var txns []*txn
	rest := jobs
	for args := 0; len(rest) > 0 && args < maxRoundArgs; rest = rest[1:] {
		j := rest[0]
		if j.ctx.Err() != nil {
			continue
		}
		t := &txn{fleet: e.fleet, attempt: j.conflicts}
		err := j.decide(t)
		if err != nil || j.dryRun || !t.writes() {
			t.rollBack()
		} else {
			txns = append(txns, t)
			args += len(t.steps)
		}
		decisions = append(decisions, decision{j, t, t.writes(), err})
	}

	var held []bool
	var err error
	if len(txns) > 0 {
		held, err = e.store.commit(ctx, txns)
	}
	for _, t := range slices.Backward(txns) {
		t.rollBack()
	}
	if err != nil {
		return jobs, err
	}
	return append(e.answer(decisions, held), rest...), nil
}

// answer sends the outcomes that are final, and returns the jobs to decide again. A write
// is final if it held, since Redis checked it. A look-up or a refusal is final only if
// every write before it held: it was decided on a fleet that included them.
func (e *engine) answer(decisions []decision, held []bool) (again []*job) {
	sound := true
	for _, d := range decisions {
		final := sound
		if d.writes {
			final, held = held[0], held[1:]
			if !final {
				sound = false
				d.job.conflicts++
				e.metrics.conflicts.Inc()
			}
		}
		switch {
		case final:
			e.metrics.observe(d)
			d.job.done <- d.err
		case d.job.conflicts >= maxConflicts:
			d.job.done <- errContended
		default:
			again = append(again, d.job)
		}
	}
	return again
}
