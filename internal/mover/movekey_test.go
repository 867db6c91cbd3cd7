package mover_test

import (
	"context"
	"slices"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestMoveTakesOneUnitAndPinsIt(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	c := p.Dial()
	for _, key := range []string{"plain", "{t}a", "{t}b", "{u}a", "other"} {
		c.Want("SET "+key+" v", "+OK")
	}
	p.Add()
	move := func(key, name string) error {
		return p.Pool().Operate(func(m *mover.Mover) error { return m.Move(t.Context(), key, name, mover.Consent{}) })
	}
	wantError(t, move("plain", "n9"), `no active node named "n9"`)
	wantError(t, move("absent", "n1"), "no key absent")
	for _, key := range []string{"plain", "{t}a", "plain"} {
		if err := move(key, "n1"); err != nil {
			t.Fatal(err)
		}
	}
	if moved := must(p.Rebalance(mover.MoveOptions{})).Moved; moved != 0 || !slices.Equal(rig.Counts(), []int64{2, 3}) {
		t.Errorf("a rebalance moved %d, leaving %v", moved, rig.Counts())
	}
	if moved := p.Pool().Counters().Moved; moved != 3 {
		t.Errorf("counted %d keys", moved)
	}
	c.Want("EXISTS plain {t}a {t}b", ":3")
	wantSound(t, p)
}

func TestAPinPrefixThatGainsAKeyMovesWholeWithoutHashTags(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	rig.Config.HashTag, rig.Config.PinPrefixes = "", []string{"q:"}
	p, gate := rig.StartGated(mover.Listed)
	c := p.Dial()
	c.Want("SET q:early v", "+OK")
	p.Add()
	drained := p.StartDrain(0)
	gate.Await()
	c.Want("SET q:late v", "+OK")
	gate.Open()
	if err := drained(); err != nil {
		t.Error(err)
	}
	c.Want("EXISTS q:early q:late", ":2")
}

func TestEveryProxyShowsAMoveInProgress(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p, other := rig.Start(), rig.Start()
	p.Fill(0, 100)
	p.Add()
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() {
		ended <- p.Pool().Operate(func(m *mover.Mover) error {
			_, err := m.Drain(ctx, "n0", mover.MoveOptions{Rate: 1}, proxytest.Quiet)
			return err
		})
	}()
	redistest.Eventually(t, "the notice", func() bool {
		m := other.Pool().Status(t.Context()).Moving
		return m != nil && m.Job == "drain" && m.From == "n0" && m.To == "n1" && m.Done > 0 && m.Total == 100
	})
	cancel()
	wantError(t, <-ended, "canceled")
	if m := other.Pool().Status(t.Context()).Moving; m != nil {
		t.Errorf("still shown: %+v", m)
	}
}
