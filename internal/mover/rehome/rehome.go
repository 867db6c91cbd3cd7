// Package rehome frees the units that have an entry, and no key, on a node that takes no new keys.
// Their next write then claims another node. It removes no key, and does not choose that node.
//
// It is a sweep of a few units, and uses the sweep's mark. Any use of a unit removes that mark,
// so one that has no key after the barrier, and is still marked, cannot have gained one.
package rehome

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// Request names the units to free by one key of each.
type Request struct {
	Node    store.Node
	Witness store.Node // any other node that takes writes
	Keys    []string
}

// Run drops the entries of those of the units that have no key on the node. It returns the units that do have one.
// Those are found first, so that they cost no barrier.
func Run(ctx context.Context, m *protocol.Manager, r Request) (occupied []store.Unit, err error) {
	keys := map[store.Unit]string{}
	for i, u := range m.UnitsOf(r.Keys) {
		keys[u] = r.Keys[i]
	}
	err = m.Visit(ctx, r.Node, func(c *node.Conn) (err error) {
		occupied, err = findOccupied(m.Env, r.Node, c, keys)
		return err
	})
	for _, u := range occupied {
		delete(keys, u)
	}
	if err != nil || len(keys) == 0 {
		return occupied, err
	}
	marks, err := mark(ctx, m, r, keys)
	if err != nil || len(marks) == 0 {
		return occupied, err
	}
	return occupied, drop(ctx, m, r.Node, marks, keys)
}

// findOccupied scans the node only if some unit may have other keys than the one that names it.
func findOccupied(e *env.Env, n store.Node, c *node.Conn, keys map[store.Unit]string) (occupied []store.Unit, err error) {
	if err := env.RequireClean(n, c); err != nil {
		return nil, err
	}
	names := make([]string, 0, len(keys))
	for _, key := range keys {
		names = append(names, key)
	}
	exist, err := keyspace.Exist(c, names)
	if err != nil {
		return nil, err
	}
	unsure := map[store.Unit]bool{}
	for i, key := range names {
		if u, plain := e.UnitOf(key); exist[i] {
			occupied = append(occupied, u)
		} else if !plain {
			unsure[u] = true
		}
	}
	if len(unsure) == 0 {
		return occupied, nil
	}
	err = keyspace.Scan(c, func(found []string) error {
		for _, u := range e.UnitsOf(found) {
			if unsure[u] {
				delete(unsure, u)
				occupied = append(occupied, u)
			}
		}
		return nil
	})
	return occupied, err
}

// mark returns the marks that it has set, once they are past a barrier.
func mark(ctx context.Context, m *protocol.Manager, r Request, keys map[store.Unit]string) (marks []store.Swap, err error) {
	units := make([]store.Unit, 0, len(keys))
	for u := range keys {
		units = append(units, u)
	}
	id := rand.Uint64N(1 << 40)
	err = m.HoldReady(ctx, func(s *protocol.Session) error {
		if s.Nodes().Ring() != "" {
			return env.ErrAdopting
		}
		witness, err := s.Current(r.Witness)
		if err != nil {
			return err
		}
		entries, err := s.Store.Peek(s.Ctx, units)
		if err != nil {
			return err
		}
		for i, e := range entries {
			if e.Node == r.Node.ID && (e.Mark == 0 || e.Mark == store.Sweeping) {
				marked := store.Entry{Node: e.Node, Pinned: e.Pinned, Mark: store.Sweeping, Arg: id}
				marks = append(marks, store.Swap{Unit: units[i], Old: e, New: marked})
			}
		}
		if len(marks) == 0 {
			return nil
		}
		return s.MarkOnRefusing(marks, r.Node, witness)
	})
	return slices.DeleteFunc(marks, func(mark store.Swap) bool { return !mark.Done }), err
}

// drop looks again, with the lease free, and drops the marked entries that still have no key. The others'
// marks go at their next use. It dials afresh, since a demoted master may lack its successor's latest writes.
func drop(ctx context.Context, m *protocol.Manager, n store.Node, marks []store.Swap, keys map[store.Unit]string) error {
	return m.Visit(ctx, n, func(c *node.Conn) error {
		occupied, err := findOccupied(m.Env, n, c, keys)
		if err != nil {
			return err
		}
		var drops []store.Swap
		for _, mark := range marks {
			if !slices.Contains(occupied, mark.Unit) {
				drops = append(drops, store.Swap{Unit: mark.Unit, Old: mark.New})
			}
		}
		return m.HoldReady(ctx, func(s *protocol.Session) error {
			permits, err := s.PermitAll([]protocol.Scan{{Node: n, Conn: c}})
			if err != nil {
				return err
			}
			return s.DropEntries(drops, permits)
		})
	})
}
