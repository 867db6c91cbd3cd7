package explorer

import (
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

// The first rebuild of a grouped pool puts each group where it finds its keys, so the fixture has no override until a plan makes one.

// displace gives keys an override on a node. It uses the third proxy, which no plan cuts off.
func (w *world) displace(node string, keys ...string) error {
	for _, key := range keys {
		err := retry(w.ctx, func() error {
			return w.third.operate(func(m *mover.Mover) error { return m.Move(w.ctx, key, node, mover.Consent{}) })
		})
		if err != nil {
			return fmt.Errorf("moving %s to %s: %w", key, node, err)
		}
	}
	return nil
}

// planHoming displaces a key or a tag, and sends it home.
func planHoming(key string) func(*world, *actor) (job, error) {
	return func(w *world, a *actor) (job, error) {
		run := func() error {
			return a.operate(func(m *mover.Mover) error { return m.SendHome(a.ctx, key, mover.Consent{}) })
		}
		return job{run: run}, w.displace("n2", key)
	}
}

// planOverrideSweep leaves overrides with no key, which every kind of client is about to write.
func planOverrideSweep(w *world, a *actor) (job, error) {
	keys := startingOn("n0", keysWith("dead"))
	var creations, deletions []call // no part of the history
	for _, key := range keys {
		creations = append(creations, call{command: command{"SET", key, "<displaced>"}})
		deletions = append(deletions, call{command: command{"DEL", key}})
	}
	err := w.third.insist(creations)
	if err != nil {
		return job{}, err
	}
	err = w.displace("n1", keys...)
	if err != nil {
		return job{}, err
	}
	return job{run: func() error { return sweep(w, a) }}, w.third.insist(deletions)
}

// rebalance moves whole groups off n0, which has far more keys than its weight calls for.
func rebalance(_ *world, a *actor) error {
	return a.operate(func(m *mover.Mover) error {
		_, err := m.Rebalance(a.ctx, mover.MoveOptions{}, proxytest.Quiet)
		return err
	})
}

// rescan loses the directory, and a part of two nodes' holdings. Only a scan can then say which of them has what.
func rescan(w *world, a *actor) error {
	for _, node := range replaceable {
		// It fails if the part is gone already.
		_ = w.servers.named[node].Client.FunctionDelete(w.ctx, "ideaproxy_seal_0_groups_07").Err()
	}
	return rebuild(w, a)
}

func regroup(_ *world, a *actor) error {
	return a.operate(func(m *mover.Mover) error {
		_, err := m.Regroup(a.ctx, mover.RegroupOptions{}, proxytest.Quiet)
		return err
	})
}
