package explorer

import (
	"errors"
	"slices"

	"github.com/ideaproxy/ideaproxy/store"
)

// scanTurn is held by whichever proxy scans for a rebuild.
const scanTurn = store.KeyPrefix + poolName + "}:turn:rebuild"

// rebuild loses the directory. The pool is small, so it is rebuilt whole before it is served.
func rebuild(w *world, a *actor) error {
	err := w.servers.named[directoryName].Client.FlushAll(w.ctx).Err()
	if err != nil {
		return err
	}
	return a.awaitReady()
}

// planSearch loses the directory, and uses keys before the scan, through a proxy whose cache cannot say where they are.
func planSearch(w *world, a *actor) (job, error) {
	run := func() error {
		err := w.loseDirectoryAndHoldScan(a)
		if err == nil {
			_, _ = a.pipeline(a.ctx, slices.Concat(gets("n0:dead:op", "{n0}:new:op"), a.sets(contested, tagged, "any:new:op")))
		}
		return errors.Join(err, w.releaseScan(), a.awaitReady())
	}
	return job{run: run}, reload(w, a)
}

// rebuildWithoutNode loses the directory while a node is out of one proxy's reach. The others can still write there.
func rebuildWithoutNode(w *world, a *actor) error {
	a.network.setReachable("n0", false)
	err := w.loseDirectoryAndHoldScan(a)
	if err == nil {
		_, _ = a.pipeline(a.ctx, slices.Concat(gets("n0:live:busy", tagged), a.sets(contested, "n0:dead:op")))
	}
	a.network.setReachable("n0", true)
	return errors.Join(err, w.releaseScan(), a.awaitReady())
}

// loseDirectoryAndHoldScan returns once a proxy serves from the next generation.
func (w *world) loseDirectoryAndHoldScan(a *actor) error {
	both := w.servers.named[directoryName].Client.TxPipeline()
	both.FlushAll(w.ctx)
	both.Set(w.ctx, scanTurn, "nobody", 0)
	_, err := both.Exec(w.ctx)
	if err != nil {
		return err
	}
	return retry(a.ctx, func() error { return errors.Join(a.server.Pool().Sync(), a.server.Pool().Outage()) })
}

func (w *world) releaseScan() error {
	return w.servers.named[directoryName].Client.Del(w.ctx, scanTurn).Err()
}

// keepReleasingScan lets another proxy scan in place of one that is held, once the clients have had time to search.
func (w *world) keepReleasingScan() {
	w.background.Go(func() {
		for wait := 3 * w.tuning.Patience; pause(w.ctx, wait); wait += wait / 2 {
			_ = w.releaseScan() // whoever needs it will time out
		}
	})
}

// redial breaks a proxy's connections to the nodes. It makes new ones by their seals, without the directory.
func redial(_ *world, a *actor) error {
	for _, node := range nodeNames {
		a.network.setReachable(node, false)
		a.network.setReachable(node, true)
	}
	return a.insist(gets(keysWith("busy")...))
}
