package mover_test

import (
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// restartFromBeforeARebalance leaves 100 of 300 keys with their only copy on a node that their entries do not name.
func restartFromBeforeARebalance(t *testing.T) (rig *proxytest.Rig, p *proxytest.Proxy, moved string) {
	rig = proxytest.New(t, 2)
	p = rig.Start()
	p.Fill(0, 300)
	p.Add()
	for _, n := range rig.Nodes {
		must(n.Client.Save(t.Context()).Result())
	}
	must(p.Rebalance(mover.MoveOptions{}))
	moved = rig.KeyOn(2)
	for _, n := range rig.Nodes {
		n.Kill()
	}
	for _, n := range rig.Nodes {
		n.Restart()
	}
	p.Dial().Await("DBSIZE", ":200") // it needs every node clean
	for i := range rig.Nodes {
		p.AwaitState(i, "active")
	}
	return rig, p, moved
}

func restore(t *testing.T, p *proxytest.Proxy, o mover.RestoreOptions) (report mover.QuarantineReport) {
	t.Helper()
	p.Must(func(m *mover.Mover) (err error) {
		report, err = m.Restore(t.Context(), o, proxytest.Quiet)
		return err
	})
	return report
}

func TestCopiesThatMayBeTheOnlyOnesAreSetAsideReportedAndRestored(t *testing.T) {
	t.Parallel()
	rig, p, moved := restartFromBeforeARebalance(t)
	c := p.Dial()
	c.Await("GET "+moved, "$-1")
	if report := p.Check(true); report.Counts[mover.Aside] != 100 || report.Problems() != 100 {
		t.Fatalf("%+v", report.Counts)
	}
	if report := restore(t, p, mover.RestoreOptions{DryRun: true}); report.Copies != 100 {
		t.Errorf("the dry run gave %+v", report)
	}
	c.Want("SET "+moved+" newer", "+OK")
	must(p.Sweep())
	if report := restore(t, p, mover.RestoreOptions{}); report.Copies != 99 || report.Counts[mover.Kept] != 1 {
		t.Errorf("%+v", report)
	}
	c.Want("GETSET "+moved+" "+moved, proxytest.Bulk("newer"))
	p.Verify(0, 300)
	wantSound(t, p)

	p.Must(func(m *mover.Mover) error {
		report, err := m.Discard(t.Context(), false, proxytest.Quiet)
		if counts := rig.Counts(); report.Copies != 1 || counts[0]+counts[1]+counts[2] != 300 {
			t.Errorf("discarded %d, leaving %v", report.Copies, counts)
		}
		return err
	})
}

func TestCopiesSetAsideOutliveTheirNodeAndTheDirectory(t *testing.T) {
	t.Parallel()
	rig, p, moved := restartFromBeforeARebalance(t)
	must(p.Drain(0, mover.MoveOptions{}))
	must(p.Drain(1, mover.MoveOptions{}))
	p.Close()
	rig.Directory.Restart()
	p = rig.Start()
	c := p.Dial()
	c.Want("GET "+moved, "$-1")
	p.Must(func(m *mover.Mover) error { return m.Resolve(t.Context(), moved, "n2") })
	c.Want("GET "+moved, proxytest.Bulk(moved))
	if report := restore(t, p, mover.RestoreOptions{}); report.Copies != 99 {
		t.Errorf("%+v", report)
	}
	p.Verify(0, 300)
}

func TestAFlushTakesTheCopiesSetAsideToo(t *testing.T) {
	t.Parallel()
	rig, p, _ := restartFromBeforeARebalance(t)
	p.Dial().Want("FLUSHALL", "+OK")
	if counts := rig.Counts(); counts[0]+counts[1]+counts[2] != 0 {
		t.Errorf("nodes hold %v", counts)
	}
}

func TestAFixCanBeUndone(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	p := rig.Start()
	c := p.Dial()
	c.Want("SET k v", "+OK")
	rig.Nodes[1-rig.Holders("k")[0]].Client.Set(t.Context(), "k", "stray", 0)
	c.Want("DEL k", ":1")
	p.Check(true)
	wantSound(t, p)
	restore(t, p, mover.RestoreOptions{})
	c.Want("GET k", "$-1")
	restore(t, p, mover.RestoreOptions{Kept: true})
	c.Want("GET k", proxytest.Bulk("stray"))
}

func TestRaceTheSourceRestartsEmptyBeforeAMoveIsCommitted(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p, gate := rig.StartGated(mover.Copied)
	p.Fill(0, 100)
	p.Add()
	drained := p.StartDrain(0)
	gate.Await()
	rig.Nodes[0].Restart()
	rig.Directory.Client.HIncrBy(t.Context(), "ideaproxy:{alpha}:meta", "token", 1) // deposed before it commits
	gate.Open()
	wantError(t, drained(), "another mover")
	p.Dial().Await("GET key:0", "$5")
	p.Verify(0, 100)
}

func TestRaceAKeyThatAnOperatorPutsBackDuringASweepKeepsItsEntry(t *testing.T) {
	proxytest.PerKeyOnly(t, "sweep that drops entries by their marks")
	t.Parallel()
	rig := proxytest.New(t, 2)
	sweeper, gate := rig.StartGated(env.SweepRescanned)
	p := rig.Start()
	c := p.Dial()
	c.Want("SET k v", "+OK")
	other := 1 - rig.Holders("k")[0]
	rig.Nodes[other].Client.Set(t.Context(), "k", "stray", 0)
	c.Want("DEL k", ":1")
	swept := make(chan mover.SweepReport)
	go func() { swept <- must(sweeper.Sweep()) }()
	gate.Await()
	p.Must(func(m *mover.Mover) error { return m.Resolve(t.Context(), "k", proxytest.Name(other)) })
	gate.Open()
	<-swept
	c.Want("GET k", proxytest.Bulk("stray"))
}

func TestASourceThatDiesInMidMoveHoldsUpNoOtherAndLosesNothing(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p, gate := rig.StartGated(mover.Copied)
	c := p.Dial()
	c.Want("SET k v", "+OK")
	p.Add()
	p.Add()
	if proxytest.Grouped() { // or its group would be the dead node's
		c.Want("SET other v", "+OK")
		redistest.Must(t, rig.Start().Move("other", 2))
	}
	moved := make(chan error)
	go func() { moved <- p.Move("k", 1) }()
	gate.Await()
	rig.Nodes[0].Kill()
	rig.Directory.Client.HIncrBy(t.Context(), "ideaproxy:{alpha}:meta", "token", 1) // deposed before it commits
	gate.Open()
	wantError(t, <-moved, "another mover")
	p.AwaitState(0, "down")
	c.Await("SET other v", "+OK")
	for _, to := range []int{1, 2} {
		if err := p.Move("other", to); err != nil {
			t.Error(err)
		}
	}
	rig.Nodes[0].Restart()
	c.Await("GET k", "$-1")
	restore(t, p, mover.RestoreOptions{Kept: true})
	c.Want("GET k", proxytest.Bulk("v"))
}
