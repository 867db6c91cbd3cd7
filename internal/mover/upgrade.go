package mover

import (
	"context"
	"errors"
	"slices"

	"github.com/ideaproxy/ideaproxy/store"
)

// A directory of format 1 is upgraded where it stands, so that the pool serves
// throughout and keeps its pins. Proxies that know only format 1 are shut out by the first step.

// SealNodes begins the upgrade of a directory that the caller has reason to believe.
func (m *Mover) SealNodes(ctx context.Context) error {
	return m.holdReady(ctx, func(t *tenure) error {
		if t.lease.Format == store.Guarded {
			return nil
		}
		nodes, up := slices.Clone(t.lease.Nodes), t.reachable(t.lease.Nodes.Live())
		if len(up) == 0 {
			return errors.New("no node answers")
		}
		if err := t.lease.BeginUpgrade(t.ctx); err != nil {
			return err
		}
		if err := t.sealAll(nodes, up); err != nil {
			return err
		}
		t.deleteNotes(nodes)
		_, err := t.lease.Apply(t.ctx, store.Update{Nodes: nodes})
		return err
	})
}

// hiddenShare says when a directory is wrong, rather than the few keys that scripts have written
// without declaring them: when it hides more than one key in so many.
const hiddenShare = 100

// Upgrade compares the directory with the nodes, since nothing has vouched for it
// so far. It then makes it Guarded, or abandons it for a rebuild if it is wrong.
func (m *Mover) Upgrade(ctx context.Context) error {
	if err := m.holdReady(ctx, (*tenure).settle); err != nil {
		return err
	}
	report, err := m.compareClean(ctx, "")
	if err != nil {
		return err
	}
	switch hidden := report.Counts[Orphan] + report.Counts[Stray]; {
	case hidden*hiddenShare > report.Scanned:
		m.Logger.Warn("the directory does not match the nodes, and is rebuilt rather than upgraded", "hidden", hidden)
		return m.store.Abandon(ctx)
	case hidden > 0:
		m.Logger.Warn("the directory hid some keys; see `ideaproxy check`", "recorded", report.Counts[Orphan], "aside", report.Counts[Stray])
		if _, err := m.compareClean(ctx, Aside); err != nil {
			return err
		}
	}
	if err := m.SealNodes(ctx); err != nil {
		return err
	}
	if err := m.holdReady(ctx, func(t *tenure) error { return t.lease.EndUpgrade(t.ctx) }); err != nil {
		return err
	}
	m.Logger.Info("upgraded the directory to format 2, and sealed the nodes", "keys", report.Scanned)
	return nil
}

// compareClean checks the nodes that are up and clean. The others are checked when they are cleaned.
func (m *Mover) compareClean(ctx context.Context, fix Kind) (report CheckReport, err error) {
	state, err := m.store.State(ctx, 0)
	if err != nil || state.Nodes.Ring() != "" { // the ring alone says which keys are served
		return report, err
	}
	for _, n := range state.Nodes.Live() {
		c, err := m.look(ctx, n)
		if err != nil {
			continue
		}
		if c.RunID == n.RunID {
			err = (&checker{Mover: m, fix: fix, report: &report, progress: quiet}).inspect(ctx, n, c)
		}
		c.Close()
		if err != nil {
			return report, onNode(n, err)
		}
	}
	return report, nil
}
