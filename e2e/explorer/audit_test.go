package explorer

import (
	"errors"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

// audit checks the design's invariants, once nothing is held any more.
func (w *world) audit(unfinished []job) error {
	err := w.settle(unfinished)
	if err == nil {
		err = w.readAll()
	}
	if err == nil {
		err = w.check() // before the writes, which would give an orphan an entry
	}
	if err == nil {
		err = w.writeAll()
	}
	return errors.Join(w.history.verify(), err)
}

// settle waits for the pool to recover by itself, but for what an operator has left half done.
func (w *world) settle(unfinished []job) error {
	for _, j := range unfinished {
		err := retry(w.ctx, func() error { return j.finish(w.second) })
		if err != nil {
			return fmt.Errorf("an operation cannot be finished: %w", err)
		}
	}
	for _, a := range w.survivors() {
		err := a.awaitReady()
		if err != nil {
			return fmt.Errorf("the %s proxy is never ready again: %w", a.name, err)
		}
	}
	w.history.note("the pool has settled")
	return nil
}

// readAll reads every key through every proxy, and through a new one.
func (w *world) readAll() error {
	_, err := w.startProxy("fresh")
	if err != nil {
		return err
	}
	for _, a := range w.survivors() {
		err = a.insist(gets(allKeys...))
		if err != nil {
			return fmt.Errorf("a key is never served again: %w", err)
		}
	}
	return nil
}

// writeAll writes every key through the oldest proxy, and reads it back through the newest.
func (w *world) writeAll() error {
	alive := w.survivors()
	if len(alive) == 0 {
		return w.ctx.Err()
	}
	oldest, newest := alive[0], alive[len(alive)-1]
	err := oldest.insist(oldest.sets(allKeys...))
	if err != nil {
		return fmt.Errorf("a key is never written again: %w", err)
	}
	return newest.insist(gets(allKeys...))
}

// check is `ideaproxy check`. A promoted replica may bring copies that must be set aside. Nothing else may.
func (w *world) check() error {
	var report mover.CheckReport
	err := retry(w.ctx, func() error {
		for _, n := range w.second.server.Pool().View().Nodes {
			if !n.Clean() {
				return fmt.Errorf("node %s stays dirty or down", n.Name)
			}
		}
		return w.second.operate(func(m *mover.Mover) (err error) {
			report, err = m.Check(w.ctx, false, proxytest.Quiet)
			return err
		})
	})
	for _, finding := range report.List {
		expected := finding.Kind == mover.Kept || finding.Kind == mover.Aside && w.replicated > 0
		if !expected {
			err = errors.Join(err, fmt.Errorf("check finds %+v", finding))
		}
	}
	return err
}
