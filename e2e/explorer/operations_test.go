package explorer

import (
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

// operation is something that a client, an operator or a proxy does to the pool.
type operation struct {
	name string
	// plan sets the operation up for one proxy, before the schedule begins.
	plan func(*world, *actor) (job, error)
	// raced says that every proxy would take the work on. The others hear nothing from the directory until it is held.
	raced bool
	// eager says that the pool is served during its rebuilds, small as it is.
	eager bool
	// only is the kind of pool that has the operation, unless both do.
	only kind
	// from, if set, is the step at which its round trips begin to count. Those before it are other operations' too.
	from mover.Step
}

// job is an operation that is ready to run.
type job struct {
	// run may fail. It runs again if the failure is one that passes.
	run func() error
	// finish, unless nil, is what an operator must do after run has failed. It is given a proxy that works.
	finish func(*actor) error
	// last, unless nil, runs when nothing is held any more, before the pool settles.
	last func()
}

// operations is the table whose every ordered pair is explored. Most involve
// n0 or the contested key, so that they get in each other's way.
var operations = []operation{
	{name: "write", plan: simply(writeKeys)},
	{name: "delete", plan: simply(deleteKeys)},
	{name: "gather", plan: simply(gather)},
	{name: "move", plan: simply(moveKey)},
	{name: "move-tag", plan: simply(moveTag)},
	{name: "move-pieces", plan: simply(moveInPieces)},
	{name: "move-stuck", plan: simply(moveAndGetStuck)},
	{name: "refuse", plan: planRefusal},
	{name: "drain", plan: simply(drain)},
	{name: "sweep", plan: simply(sweep), only: perKey},
	{name: "rebuild", plan: simply(rebuild), raced: true},
	{name: "search", plan: planSearch, raced: true, eager: true, only: perKey},
	{name: "partial-rebuild", plan: simply(rebuildWithoutNode), raced: true, eager: true},
	{name: "redial", plan: simply(redial)},
	{name: "flush", plan: planFlush},
	{name: "readdress", plan: planFailover},
	{name: "eject", plan: planEjection},
	{name: "reload", plan: simply(reload)},
	{name: "check-fix", plan: simply(checkAndFix)},
	{name: "restore", plan: planRestore},
	{name: "resolve", plan: planResolve},
	{name: "regroup", plan: simply(regroup), only: perKey, from: env.SweepRescanned},
	{name: "home", plan: planHoming(contested), only: grouped},
	{name: "home-tag", plan: planHoming(tagged), only: grouped},
	{name: "sweep-overrides", plan: planOverrideSweep, only: grouped},
	{name: "rebalance", plan: simply(rebalance), only: grouped},
	{name: "deal", plan: planDeal, raced: true, only: grouped},
	{name: "rescan", plan: simply(rescan), raced: true, eager: true, only: grouped},
	{name: "cold-start", plan: planColdStart, only: grouped},
	{name: "reread", plan: planReread, only: grouped},
}

// simply plans an operation that needs no setting up, and may lose nothing.
func simply(run func(*world, *actor) error) func(*world, *actor) (job, error) {
	return func(w *world, a *actor) (job, error) {
		return job{run: func() error { return run(w, a) }}, nil
	}
}

// either lets an operation that meets itself disagree with itself.
func (w *world) either(a *actor, ifFirst, ifSecond string) string {
	if a == w.first {
		return ifFirst
	}
	return ifSecond
}

func writeKeys(_ *world, a *actor) error {
	return a.inTurn(a.ctx, a.sets("any:new:op", "n0:dead:op", "{n0}:new:op", contested))
}

func deleteKeys(_ *world, a *actor) error {
	return a.inTurn(a.ctx, deletes(contested, tagged, "n0:live:busy"))
}

// gather runs a script on keys of two nodes.
func gather(_ *world, a *actor) error {
	const swap = `return {redis.call('GETSET', KEYS[1], ARGV[1]), redis.call('GETSET', KEYS[2], ARGV[2])}`
	one, other := a.history.newValue(), a.history.newValue()
	return a.inTurn(a.ctx, []call{{
		command: command{"EVAL", swap, "2", contested, partner, one, other},
		reads:   []string{contested, partner},
		writes:  map[string]string{contested: one, partner: other},
	}})
}

func moveKey(w *world, a *actor) error {
	return a.operate(func(m *mover.Mover) error { return m.Move(a.ctx, contested, w.either(a, "n2", "n0"), mover.Consent{}) })
}

func moveTag(w *world, a *actor) error {
	return a.operate(func(m *mover.Mover) error { return m.Move(a.ctx, tagged, w.either(a, "n1", "n2"), mover.Consent{}) })
}

func drain(_ *world, a *actor) error {
	return a.operate(func(m *mover.Mover) error {
		_, err := m.Drain(a.ctx, "n0", mover.MoveOptions{}, proxytest.Quiet)
		return err
	})
}

func sweep(_ *world, a *actor) error {
	return a.operate(func(m *mover.Mover) error {
		_, err := m.Sweep(a.ctx, false, proxytest.Quiet)
		return err
	})
}

func checkAndFix(_ *world, a *actor) error {
	return a.operate(func(m *mover.Mover) error {
		_, err := m.Check(a.ctx, true, proxytest.Quiet)
		return err
	})
}

func reload(_ *world, a *actor) error {
	next, err := a.server.Prepare(a.server.Pool().Config)
	if err != nil {
		return err
	}
	next.Commit()
	return nil
}
