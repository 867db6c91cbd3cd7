package explorer

import "errors"

// planRefusal has n0 refuse writes, and its seal with them, while a client writes keys whose entries name it.
func planRefusal(w *world, a *actor) (job, error) {
	requireReplicas := func(count string) error {
		return w.servers.named["n0"].Client.ConfigSet(w.ctx, "min-replicas-to-write", count).Err()
	}
	run := func() error {
		if err := requireReplicas("1"); err != nil {
			return err
		}
		// These may fail. The first is refused, and its retry frees the entry. The tag has keys, and must stay.
		for _, key := range []string{"n0:dead:op", "n0:dead:op", "any:new:op", "{n0}:new:op"} {
			_ = a.inTurn(a.ctx, a.sets(key))
		}
		return errors.Join(requireReplicas("0"), a.ctx.Err())
	}
	return job{run: run, finish: func(*actor) error { return requireReplicas("0") }}, nil
}
