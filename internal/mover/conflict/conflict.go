// Package conflict owns the ending of conflicts: units in which a rebuild found a key with
// two values. It never chooses between two values itself; only an operator does, with Resolve.
package conflict

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// maxUnits is how many units in conflict are looked at again by one sweep, check or flush.
const maxUnits = 100_000

// Set is some units that are in conflict.
type Set map[store.Unit]bool

// Collect adds a unit if its entry is in conflict, and the set has room.
func (set Set) Collect(u store.Unit, e store.Entry) {
	if e.Mark == store.Conflicted && len(set) < maxUnits {
		set[u] = true
	}
}

// MergeAll serves again the units whose keys no longer differ, as after they expired or were flushed.
func MergeAll(ctx context.Context, m *protocol.Manager) error {
	set := Set{}
	err := m.Walk(ctx, func(u store.Unit, e store.Entry) error {
		set.Collect(u, e)
		return nil
	})
	if err != nil {
		return err
	}
	return set.MergeLast(ctx, m)
}

// MergeLast is Merge for all that a whole walk has collected. If no conflict is left, it tells the nodes, so that the next rebuild trusts them.
func (set Set) MergeLast(ctx context.Context, m *protocol.Manager) error {
	if left, err := set.Merge(ctx, m); err != nil || left > 0 || len(set) == maxUnits {
		return err
	}
	if nodes, err := m.Topology(ctx); err != nil || !nodes.HasDuplicates() {
		return err
	}
	return m.HoldReady(ctx, func(s *protocol.Session) error {
		nodes := slices.Clone(s.Nodes())
		for i := range nodes {
			nodes[i].Duplicates = false
		}
		s.Seals.Publish(nodes, nodes.Live())
		return s.SetNodes(nodes)
	})
}

// location is the keys of one unit on one node.
type location struct {
	node store.Node
	keys []string
}

// Merge brings each unit's keys to its owner, and returns how many units are still in conflict.
// Nobody is served such a unit, so it gains no key while the nodes are scanned without the lease.
func (set Set) Merge(ctx context.Context, m *protocol.Manager) (left int, err error) {
	if len(set) == 0 {
		return 0, nil
	}
	nodes, err := m.Topology(ctx)
	if err != nil {
		return 0, err
	}
	var scans []protocol.Scan
	found := map[store.Unit][]location{}
	for _, n := range nodes.Live() {
		c, err := m.Dial(ctx, n)
		if err != nil {
			return 0, err
		}
		defer c.Close()
		keys, err := m.KeysOf(c, set)
		if err != nil {
			return 0, env.NodeError(n, err)
		}
		scans = append(scans, protocol.Scan{Node: n, Conn: c})
		byUnit := map[store.Unit][]string{}
		for i, u := range m.UnitsOf(keys) {
			byUnit[u] = append(byUnit[u], keys[i])
		}
		for u, keys := range byUnit {
			found[u] = append(found[u], location{n, keys})
		}
	}
	const perSession = 250
	for units := range slices.Chunk(slices.Collect(maps.Keys(set)), perSession) {
		err := m.HoldReady(ctx, func(s *protocol.Session) error {
			n, err := mergeUnits(s, scans, units, found)
			left += n
			return err
		})
		if err != nil {
			return left, err
		}
	}
	return left, nil
}

// mergeUnits merges each unit into its owner, and takes off its mark unless a key still has two values.
func mergeUnits(s *protocol.Session, scans []protocol.Scan, units []store.Unit, found map[store.Unit][]location) (left int, err error) {
	permits, err := s.PermitAll(scans)
	if err != nil {
		return 0, err
	}
	entries, err := s.Peek(s.Ctx, units)
	if err != nil {
		return 0, err
	}
	var swaps []store.Swap
	for i, u := range units {
		if entries[i].Mark != store.Conflicted {
			continue
		}
		next := store.Entry{Node: entries[i].Node}
		for _, at := range found[u] {
			var conflicts []string
			if owner, live := s.Nodes().ByID(next.Node); !live { // it was dropped, so the first node with keys takes its place
				next.Node = at.node.ID
				err = s.InvalidateDrain(at.node)
			} else if owner.ID != at.node.ID {
				conflicts, err = permits[at.node.ID].MergeInto(owner, at.keys)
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
	return left, s.Swap(swaps)
}

// Resolve keeps the copy of a key that the named node has, or has in quarantine, and deletes the others.
// If no node has the key any more, it only ends the conflict.
func Resolve(ctx context.Context, m *protocol.Manager, key, keep string) error {
	u, _ := m.UnitOf(key)
	var conflicted, found bool
	err := m.HoldRecovered(ctx, func(s *protocol.Session) error {
		if s.Nodes().Ring() != "" {
			return env.ErrAdopting
		}
		keeper, _ := s.Nodes().Named(keep)
		if !keeper.Live() {
			return fmt.Errorf("the pool has no live node named %q", keep)
		}
		entries, err := s.Peek(s.Ctx, []store.Unit{u})
		if err != nil {
			return err
		}
		conflicted = entries[0].Mark == store.Conflicted
		c, err := s.Conns.Get(keeper)
		if err != nil {
			return err
		}
		var name string
		if name, found, err = findCopy(c, key); err != nil || !found {
			return env.NodeError(keeper, err)
		}
		return keepOnly(s, key, name, keeper)
	})
	if err == nil && conflicted {
		if left, err := (Set{u: true}).Merge(ctx, m); err != nil || left == 0 {
			return err
		}
	}
	if err == nil && !found {
		return fmt.Errorf("node %s has no key %s", keep, printable.Key(key))
	}
	return err
}

// findCopy returns the name under which a node has a key: its own, or else that of its latest copy in quarantine.
func findCopy(c *node.Conn, key string) (name string, found bool, err error) {
	has, err := keyspace.Exist(c, []string{key, keyspace.QuarantineFlag})
	if err != nil || has[0] || !has[1] {
		return key, err == nil && has[0], err
	}
	var latest keyspace.Quarantined
	err = keyspace.ScanQuarantine(c, func(copies []keyspace.Quarantined) error {
		for _, q := range copies {
			if q.Key == key && q.Since >= latest.Since {
				latest = q
			}
		}
		return nil
	})
	return latest.Name, latest.Name != "", err
}

// keepOnly makes the value that the keeper has under a name the key's, on its owner and nowhere else.
func keepOnly(s *protocol.Session, key, name string, keeper store.Node) (err error) {
	permits := protocol.Permits{}
	for _, n := range s.Nodes().Live() {
		if permits[n.ID], _, err = s.PermitNow(n); err != nil {
			return err
		}
	}
	owner, err := ownerOf(s, key, keeper)
	if err != nil {
		return err
	}
	dst := s.Conns.Opened(owner)
	if keeper.ID != owner.ID {
		if _, err := s.Copy(s.Conns.Opened(keeper), dst, []string{name}, 1); err != nil {
			return err
		}
	}
	if name != key {
		if _, err := dst.Do("RENAME", name, key); err != nil {
			return env.NodeError(owner, err)
		}
	}
	delete(permits, owner.ID)
	for _, p := range permits {
		if err := p.Delete([]string{key, name}); err != nil {
			return err
		}
	}
	return nil
}

// ownerOf returns the node of a key's entry, and gives it one on the fallback if it has none.
// It looks as a client would, which takes off a sweep's mark. Or the sweep would drop the entry of the key about to be written.
func ownerOf(s *protocol.Session, key string, fallback store.Node) (store.Node, error) {
	u, _ := s.UnitOf(key)
	if err := s.InvalidateDrain(fallback); err != nil {
		return fallback, err
	}
	if err := s.Swap([]store.Swap{{Unit: u, New: store.Entry{Node: fallback.ID}}}); err != nil {
		return fallback, err
	}
	use := []store.Query{{Unit: u}}
	err := s.Use(use)
	if owner, live := s.Nodes().ByID(use[0].Entry.Node); live {
		return owner, err
	}
	return fallback, err
}
