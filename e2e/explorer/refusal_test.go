package explorer

import (
	"context"
	"errors"
)

// refuseWrites has a node refuse writes until acceptWrites. It lasts only so long, since
// the operation that would end it may be held, while the other waits for the node.
func (w *world) refuseWrites(node string) error {
	w.background.Go(func() {
		pause(w.ctx, 20*w.tuning.Patience)
		_ = w.acceptWrites(node) // whoever needs it will time out
	})
	return w.servers.named[node].Client.ConfigSet(w.ctx, "min-replicas-to-write", "9").Err()
}

func (w *world) acceptWrites(node string) error {
	return w.servers.named[node].Client.ConfigSet(context.WithoutCancel(w.ctx), "min-replicas-to-write", "0").Err()
}

// planRefusal has n0 refuse writes, and its seal with them, while a client writes keys whose entries name it.
func planRefusal(w *world, a *actor) (job, error) {
	run := func() error {
		if err := w.refuseWrites("n0"); err != nil {
			return err
		}
		// These may fail. The first is refused, and its retry frees the entry. The tag has keys, and must stay.
		for _, key := range []string{"n0:dead:op", "n0:dead:op", "any:new:op", "{n0}:new:op"} {
			_ = a.inTurn(a.ctx, a.sets(key))
		}
		return errors.Join(w.acceptWrites("n0"), a.ctx.Err())
	}
	return job{run: run}, nil
}
