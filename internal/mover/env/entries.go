package env

import (
	"context"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// This file is how jobs name keys and read entries, alike for both kinds of pool. In a grouped
// pool a key's unit is its name, whose entry is its override or else its group's.

// ErrRegrouped ends the work of a mover whose pool has been given groups, or other groups, since. The pool's next mover can do it.
var ErrRegrouped = fmt.Errorf("%w, as groups", store.ErrRebuilding)

// Grouped reports whether a table of groups places the pool's keys.
func (e *Env) Grouped() bool { return e.Cut != nil }

// UnitOf returns the unit of a key, and whether the key is alone in it.
func (e *Env) UnitOf(key string) (u store.Unit, plain bool) {
	u, plain = e.Naming.Unit([]byte(key))
	if e.Grouped() {
		u = e.Cut.Name([]byte(key), u)
	}
	return u, plain
}

// UnitsOf returns the unit of each key.
func (e *Env) UnitsOf(keys []string) []store.Unit {
	units := make([]store.Unit, len(keys))
	for i, key := range keys {
		units[i], _ = e.UnitOf(key)
	}
	return units
}

// ReadTable returns a grouped pool's table and topology as they are now.
func (e *Env) ReadTable(ctx context.Context) (*group.Table, store.Topology, error) {
	c, nodes, err := e.Mirror.Refresh(ctx, e.Store)
	if err == nil && (c.InForce() == nil || c.Table.Cut().ID() != e.Cut.ID()) {
		err = ErrRegrouped
	}
	return c.Table, nodes, err
}

// Peek returns the units' entries without counting as a use of them.
func (e *Env) Peek(ctx context.Context, units []store.Unit) ([]store.Entry, error) {
	if !e.Grouped() {
		return e.Store.Peek(ctx, units)
	}
	t, nodes, err := e.ReadTable(ctx)
	if err != nil {
		return nil, err
	}
	return t.Peek(units, nodes), nil
}

// Walk visits every entry, at least once.
func (e *Env) Walk(ctx context.Context, visit func(store.Unit, store.Entry) error) error {
	if !e.Grouped() {
		return e.Store.Walk(ctx, visit)
	}
	t, _, err := e.ReadTable(ctx)
	if err != nil {
		return err
	}
	for u, entry := range t.All() {
		if err := visit(u, entry); err != nil {
			return err
		}
	}
	return nil
}

// WalkNode is Walk over the entries of one node.
func (e *Env) WalkNode(ctx context.Context, id uint32, visit func(store.Unit, store.Entry) error) error {
	if !e.Grouped() {
		return e.Store.WalkNode(ctx, id, visit)
	}
	return e.Walk(ctx, func(u store.Unit, entry store.Entry) error {
		if entry.Node != id {
			return nil
		}
		return visit(u, entry)
	})
}

// Among returns a test of whether a key belongs to one of some units. A group's keys are those without an override.
func (e *Env) Among(units map[store.Unit]bool) func(key string) bool {
	table := e.Mirror.Copy().InForce()
	return func(key string) bool {
		u, _ := e.UnitOf(key)
		return units[u] || e.Grouped() && units[table.UnitOf(u)]
	}
}

// KeysOf scans a whole node for the keys of some units.
func (e *Env) KeysOf(c *node.Conn, units map[store.Unit]bool) (found []string, err error) {
	wanted := e.Among(units)
	seen := map[string]bool{}
	err = keyspace.Scan(c, func(keys []string) error {
		for _, key := range keys {
			if wanted(key) && !seen[key] {
				seen[key] = true
				found = append(found, key)
			}
		}
		return nil
	})
	return found, err
}
