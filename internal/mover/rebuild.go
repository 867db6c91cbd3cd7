package mover

import (
	"maps"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// rebuild fills a new generation from the nodes. It needs every one of them:
// without its keys, no unit could be called absent.
func (t *tenure) rebuild() error {
	started := time.Now()
	if err := t.recall(); err != nil {
		return err
	}
	nodes, err := t.takeOver(started.Add(t.Patience))
	if err != nil {
		return err
	}
	cursors := map[uint32]*cursor{}
	var total int64
	// On a ring the keys are where it says, and adopting them is the operator's choice.
	for _, n := range nodes.Live() {
		if n.Ring != "" {
			break
		}
		c := t.conns[n.Addr]
		load, err := c.Load()
		if err != nil {
			return onNode(n, err)
		}
		reader, err := t.look(t.ctx, n)
		if err != nil {
			return err
		}
		defer reader.Close()
		if reader.RunID != c.RunID {
			return onNode(n, ErrDirty)
		}
		cursors[n.ID], total = &cursor{conn: reader, ahead: true}, total+load.Keys
	}
	t.Logger.Info("rebuilding the directory from the nodes", "nodes", len(cursors), "keys", total)
	if err := t.store.Purge(t.ctx); err != nil {
		return err
	}
	if _, err := t.lease.Apply(t.ctx, store.Update{Expect: t.mostUnits(total)}); err != nil {
		return err
	}
	done, err := t.recordAll(nodes, cursors, total)
	if err != nil {
		return err
	}
	if err := t.vouchAll(nodes); err != nil {
		return err
	}
	if _, err := t.lease.Apply(t.ctx, store.Update{Nodes: nodes, Ready: true}); err != nil {
		return err
	}
	t.Logger.Info("rebuilt the directory", "keys", done, "took", time.Since(started).Round(time.Millisecond))
	return nil
}

// recordAll gives each unit to a node that has it. A node with keys of another's unit is then scanned again, to merge them.
func (t *tenure) recordAll(nodes store.Topology, cursors map[uint32]*cursor, total int64) (done int64, err error) {
	lost := map[uint32]bool{}
	r := t.newRecorder(t.ctx, total, func(batch []sighting) error {
		swaps := make([]store.Swap, len(batch))
		for i, s := range batch {
			swaps[i] = store.Swap{Unit: s.unit, New: store.Entry{Node: s.node}}
		}
		err := t.swap(swaps)
		for _, s := range swaps {
			if !s.Done && s.Found.Node != s.New.Node {
				lost[s.New.Node] = true
			}
		}
		t.reached(Scanned)
		return err
	})
	done, err = t.scanInTurns(nodes, maps.Clone(cursors), total, r)
	if err = r.finish(err); err != nil {
		return done, err
	}
	for id := range lost {
		n, _ := nodes.ByID(id)
		if err := scan(cursors[id].conn, func(keys []string) error { return t.record(n, keys) }); err != nil {
			return done, onNode(n, err)
		}
	}
	return done, nil
}

// scanInTurns takes a page from each node in turn, so that groups found on several are shared out evenly.
func (t *tenure) scanInTurns(nodes store.Topology, cursors map[uint32]*cursor, total int64, r *recorder) (done int64, err error) {
	for logged := time.Now(); len(cursors) > 0; {
		for id, c := range cursors {
			keys, err := c.page()
			if err == nil {
				err = r.add(t.units(keys), id)
			}
			if err != nil {
				n, _ := nodes.ByID(id)
				return done, onNode(n, err)
			}
			if done += int64(len(keys)); c.done() {
				delete(cursors, id)
			}
		}
		if time.Since(logged) > time.Second {
			t.Logger.Info("rebuilding", "scanned", done, "of", total)
			logged = time.Now()
		}
	}
	return done, nil
}

// record gives a node the units of these keys, and merges those that another node has already.
func (t *tenure) record(n store.Node, keys []string) error {
	swaps := make([]store.Swap, len(keys))
	for i, u := range t.units(keys) {
		swaps[i] = store.Swap{Unit: u, New: store.Entry{Node: n.ID}}
	}
	if err := t.swap(swaps); err != nil {
		return err
	}
	misplaced := map[uint32][]string{}
	for i, s := range swaps {
		if !s.Done && s.Found.Node != n.ID {
			misplaced[s.Found.Node] = append(misplaced[s.Found.Node], keys[i])
		}
	}
	for id, keys := range misplaced {
		owner, live := t.lease.Nodes.ByID(id)
		if !live {
			continue // in conflict already, with a node since dropped
		}
		p, _, err := t.permitNow(n)
		if err != nil {
			return err
		}
		conflicts, err := t.merge(p, owner, keys)
		if err == nil {
			conflicts, err = t.settleByMove(p, owner, conflicts)
		}
		if err != nil {
			return err
		}
		swaps = nil
		for i, u := range t.units(conflicts) {
			t.Logger.Error("a key has two values, and answers with an error until `ideaproxy resolve` picks one",
				"key", printable.Key(conflicts[i]), "node", owner.Name, "other", n.Name)
			swaps = append(swaps, store.Swap{Unit: u, Old: store.Entry{Node: id}, New: store.Entry{Node: id, Mark: store.Conflicted}})
		}
		if err := t.swap(swaps); err != nil {
			return err
		}
	}
	return nil
}
