package mover

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// maxConflicts is how many units in conflict are looked at again by one sweep, check or flush.
const maxConflicts = 100_000

// Resolve keeps the copy of a key that the named node has, or has set aside, and deletes the others.
// If no node has the key any more, it only ends the conflict.
func (m *Mover) Resolve(ctx context.Context, key, keep string) error {
	u, _ := m.unit(key)
	var conflicted, absent bool
	err := m.holdReady(ctx, func(t *tenure) error {
		if err := t.settle(); err != nil {
			return err
		}
		if t.lease.Nodes.Ring() != "" {
			return ErrAdopting
		}
		keeper, _ := t.lease.Nodes.Named(keep)
		if !keeper.Live() {
			return fmt.Errorf("the pool has no live node named %q", keep)
		}
		entries, err := t.store.Peek(t.ctx, []store.Unit{u})
		if err != nil {
			return err
		}
		conflicted = entries[0].Mark == store.Conflicted
		name, found, err := t.findCopy(keeper, key)
		if absent = !found; err != nil || absent {
			return err
		}
		return t.keepOnly(key, name, keeper)
	})
	if err == nil && conflicted {
		var left int
		left, err = m.reconcile(ctx, map[store.Unit]bool{u: true})
		absent = absent && left > 0
	}
	if err == nil && absent {
		return fmt.Errorf("node %s has no key %s", keep, printable.Key(key))
	}
	return err
}

// findCopy returns the name under which a node has a key: its own, or else that of its latest copy set aside.
func (t *tenure) findCopy(n store.Node, key string) (name string, found bool, err error) {
	c, err := t.conn(n)
	if err != nil {
		return "", false, err
	}
	has, err := exist(c, []string{key, AsideFlag})
	if err != nil || has[0] || !has[1] {
		return key, err == nil && has[0], onNode(n, err)
	}
	var latest asideCopy
	err = scanAside(c, func(copies []asideCopy) error {
		for _, candidate := range copies {
			if candidate.key == key && candidate.at >= latest.at {
				latest = candidate
			}
		}
		return nil
	})
	return latest.name, latest.name != "", onNode(n, err)
}

// keepOnly leaves the value that the keeper has under a name as the key's, on its owner and nowhere else.
func (t *tenure) keepOnly(key, name string, keeper store.Node) error {
	held := permits{}
	for _, n := range t.lease.Nodes.Live() {
		var err error
		if held[n.ID], _, err = t.permitNow(n); err != nil {
			return err
		}
	}
	owner, err := t.ownerOf(key, keeper)
	if err != nil {
		return err
	}
	dst := t.conns[owner.Addr]
	if keeper.ID != owner.ID {
		if _, err := t.copyKeys(t.conns[keeper.Addr], dst, []string{name}, 1); err != nil {
			return err
		}
	}
	if name != key {
		if _, err := dst.Do("RENAME", name, key); err != nil {
			return onNode(owner, err)
		}
	}
	delete(held, owner.ID)
	for _, p := range held {
		if err := p.delete([]string{key, name}); err != nil {
			return err
		}
	}
	return nil
}

// ownerOf returns the node of a key's entry, and gives it one on the fallback if it has none.
// It counts as a use, or a sweep that has scanned already would drop the entry of the key about to be written.
func (t *tenure) ownerOf(key string, fallback store.Node) (store.Node, error) {
	u, _ := t.unit(key)
	if err := t.arriving(fallback); err != nil {
		return fallback, err
	}
	if err := t.swap([]store.Swap{{Unit: u, New: store.Entry{Node: fallback.ID}}}); err != nil {
		return fallback, err
	}
	use := []store.Query{{Unit: u}}
	_, err := t.store.Resolve(t.ctx, use)
	if owner, live := t.lease.Nodes.ByID(use[0].Entry.Node); live {
		return owner, err
	}
	return fallback, err
}

// EndConflicts serves again the units whose keys no longer differ, as after they expired or were flushed.
func (m *Mover) EndConflicts(ctx context.Context) error {
	units := map[store.Unit]bool{}
	err := m.store.Walk(ctx, func(u store.Unit, e store.Entry) error {
		if e.Mark == store.Conflicted && len(units) < maxConflicts {
			units[u] = true
		}
		return nil
	})
	if err == nil {
		_, err = m.reconcile(ctx, units)
	}
	return err
}

// holding is the keys that a scan found on a node.
type holding struct {
	node store.Node
	conn *node.Conn
	keys map[store.Unit][]string
}

// reconcile merges units that are in conflict, and returns how many still are.
// Nobody is served such a unit, so it gains no key while the nodes are scanned without the lease.
func (m *Mover) reconcile(ctx context.Context, units map[store.Unit]bool) (left int, err error) {
	if len(units) == 0 {
		return 0, nil
	}
	nodes, err := m.topology(ctx)
	if err != nil {
		return 0, err
	}
	var holdings []holding
	for _, n := range nodes.Live() {
		c, err := m.look(ctx, n)
		if err != nil {
			return 0, err
		}
		defer c.Close()
		keys, err := m.scanFor(c, units)
		if err != nil {
			return 0, onNode(n, err)
		}
		h := holding{n, c, map[store.Unit][]string{}}
		for i, u := range m.units(keys) {
			h.keys[u] = append(h.keys[u], keys[i])
		}
		holdings = append(holdings, h)
	}
	for part := range slices.Chunk(slices.Collect(maps.Keys(units)), copyChunk) {
		err := m.holdReady(ctx, func(t *tenure) error {
			n, err := t.reunite(part, holdings)
			left += n
			return err
		})
		if err != nil {
			return left, err
		}
	}
	return left, nil
}

// reunite merges each unit into its owner, and takes off its mark unless a key still has two values.
func (t *tenure) reunite(units []store.Unit, holdings []holding) (left int, err error) {
	held := permits{}
	for _, h := range holdings {
		if held[h.node.ID], err = t.permit(h.node, h.conn); err != nil {
			return 0, err
		}
	}
	entries, err := t.store.Peek(t.ctx, units)
	if err != nil {
		return 0, err
	}
	var swaps []store.Swap
	for i, u := range units {
		if entries[i].Mark != store.Conflicted {
			continue
		}
		next := store.Entry{Node: entries[i].Node}
		for _, h := range holdings {
			if len(h.keys[u]) == 0 {
				continue
			}
			owner, live := t.lease.Nodes.ByID(next.Node)
			if !live { // it was dropped, so the first holder takes its place
				owner, next.Node = h.node, h.node.ID
				err = t.arriving(owner)
			}
			var conflicts []string
			if owner.ID != h.node.ID {
				conflicts, err = t.merge(held[h.node.ID], owner, h.keys[u])
			}
			if err != nil {
				return 0, err
			}
			if len(conflicts) > 0 {
				next.Mark = store.Conflicted
			}
		}
		if next.Mark != 0 {
			left++
		}
		swaps = append(swaps, store.Swap{Unit: u, Old: entries[i], New: next})
	}
	return left, t.swap(swaps)
}
