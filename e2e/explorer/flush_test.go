package explorer

// planFlush plans a FLUSHDB. It is not atomic: while it lasts it may delete any
// key, and again if it starts over. Once acknowledged, it has deleted each.
func planFlush(w *world, a *actor) (job, error) {
	flush := call{command: command{"FLUSHDB"}, writes: map[string]string{}}
	for _, key := range allKeys {
		flush.writes[key] = absent
	}
	var lasts span
	w.history.allow(func(_ string, r *register) {
		r.losses = append(r.losses, loss{span: lasts, from: r.values(), to: absent, cause: "the flush"})
	})
	run := func() error {
		lasts.start = w.history.clock.now()
		// Not recorded as a write unless it succeeds: one that failed would excuse any miss for ever.
		err := a.inTurn(a.ctx, []call{{command: flush.command}})
		lasts.end = w.history.clock.now()
		if err == nil {
			a.recordWrites(flush, lasts)
		}
		return err
	}
	finish := func(*actor) error {
		lasts.end = w.history.clock.now() // what it sent has arrived by now
		return nil
	}
	return job{run: run, finish: finish}, nil
}
