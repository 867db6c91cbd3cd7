package explorer

import (
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

// A deleted key of n0, which no client writes, has a copy set aside on another node.
const (
	revived      = "n0:dead:idle"
	revivedValue = "<aside>"
	asideOn      = "n2"
)

func planRestore(w *world, a *actor) (job, error) {
	return planRevival(w, a, func(a *actor, m *mover.Mover) (bool, error) {
		report, err := m.Restore(a.ctx, mover.RestoreOptions{Kept: true}, proxytest.Quiet)
		return report.Copies > 0, err
	})
}

func planResolve(w *world, a *actor) (job, error) {
	return planRevival(w, a, func(a *actor, m *mover.Mover) (bool, error) {
		err := m.Resolve(a.ctx, revived, asideOn)
		if err != nil && strings.Contains(err.Error(), "has no key") { // it was flushed, or is back already
			return false, nil
		}
		return true, err
	})
}

// planRevival plants the copy. An operation that brings it back is a write of the key.
func planRevival(w *world, a *actor, revive func(*actor, *mover.Mover) (bool, error)) (job, error) {
	effect := call{writes: map[string]string{revived: revivedValue}}
	run := func() error {
		start := w.history.clock.now()
		done := false
		err := a.operate(func(m *mover.Mover) (err error) {
			done, err = revive(a, m)
			return err
		})
		if err != nil {
			a.recordFailure(effect, start)
		} else if done {
			a.recordWrites(effect, span{start, w.history.clock.now()})
		}
		return err
	}
	planted := []string{"ideaproxy:{}:kept:1:" + revived, revivedValue, mover.QuarantineFlag, ""}
	return job{run: run}, w.servers.named[asideOn].Client.MSet(w.ctx, planted).Err()
}
