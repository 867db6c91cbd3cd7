package protocol

import (
	"context"
	"errors"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/store"
)

// In a grouped pool nobody claims, so the lease's holder answers swaps from its own copy of the
// table, and appends the changes to the directory's. Every change is logged, since no proxy would ask.

// DefaultMaxOverrides is the limit unless the config sets one.
const DefaultMaxOverrides = 250_000

// minTail is the bytes of changes that are always left as they are. More are folded into the table once they outweigh a quarter of it.
const minTail = 64 << 10

// ErrOverrideLimit refuses a change that would add overrides past the limit. Nothing has been changed.
var ErrOverrideLimit = errors.New("max_overrides")

// Table returns the table that places a grouped pool's keys, or nil in any other pool.
func (l *Lease) Table() *group.Table { return l.env.Mirror.Copy().InForce() }

// Plan returns the table that a regroup is working toward, or nil.
func (l *Lease) Plan() *group.Table {
	if c := l.env.Mirror.Copy(); c.Grouping == store.Planned {
		return c.Table
	}
	return nil
}

// RegroupedTo is as in [store.TableState].
func (l *Lease) RegroupedTo() int { return l.granted.Table.RegroupedTo }

// catchUp makes the mirror exact. It fails if the pool's keys no longer have the units that this mover's jobs give them.
func (l *Lease) catchUp() error {
	if l.env.Mirror.Copy().Seq != l.granted.Table.Seq {
		if _, _, err := l.env.Mirror.Refresh(l.Ctx, l.env.Store); err != nil {
			return err
		}
	}
	if l.env.Mirror.Copy().Seq != l.granted.Table.Seq {
		return store.ErrDeposed
	}
	if l.Table().Cut().ID() != l.env.Cut.ID() {
		return env.ErrRegrouped
	}
	return nil
}

// Peek is [env.Env.Peek], which in a session need not ask for the table.
func (s *Session) Peek(ctx context.Context, units []store.Unit) ([]store.Entry, error) {
	if t := s.Table(); t != nil {
		return t.Peek(units, s.Nodes()), nil
	}
	return s.Store.Peek(ctx, units)
}

// Use answers queries as a client's would be. In a grouped pool every unit has its place already, so none is claimed.
func (s *Session) Use(queries []store.Query) error {
	t := s.Table()
	if t == nil {
		_, err := s.Store.Resolve(s.Ctx, queries)
		return err
	}
	for i := range queries {
		queries[i].Entry = t.Entry(queries[i].Unit)
	}
	return nil
}

// RoomForOverrides fails if giving each of some units an override would pass the limit.
func (l *Lease) RoomForOverrides(units []store.Unit) error {
	t, added := l.Table(), 0
	for _, u := range units {
		if t != nil && !group.IsGroup(u) && !t.Overridden(u) {
			added++
		}
	}
	if added == 0 || t.Overrides()+added <= l.env.MaxOverrides {
		return nil
	}
	return fmt.Errorf("the pool has %d overrides and needs %d more, and %w is %d; raise that, or free some with `ideaproxy sweep` or `ideaproxy regroup`",
		t.Overrides(), added, ErrOverrideLimit, l.env.MaxOverrides)
}

// applyToTable is apply for an update with swaps, in a grouped pool.
func (l *Lease) applyToTable(t *group.Table, u store.Update) (uint64, error) {
	changes := t.Swap(u.Swaps, l.Nodes())
	u.Swaps = nil
	if len(changes) == 0 {
		return l.apply(u)
	}
	var kept []store.Unit
	for _, c := range changes {
		if !c.Drop {
			kept = append(kept, c.Unit)
		}
	}
	if err := l.RoomForOverrides(kept); err != nil {
		return 0, err
	}
	next := l.env.Mirror.Copy()
	next.Table = t.With(changes)
	u.Table = &store.TableUpdate{Record: group.EncodeChanges(changes)}
	next.Tail += len(u.Table.Record)
	if next.Tail > max(minTail, next.Whole/4) {
		return l.replace(next.Table, store.Grouped, u, store.Watch{})
	}
	return l.applyAs(next, u)
}

// SetTable replaces the whole table. No key moves, so the caller must know that each is where the table says.
// A topology is stored with it, unless that is nil.
func (l *Lease) SetTable(t *group.Table, nodes store.Topology) error {
	_, err := l.replace(t, store.Grouped, store.Update{Nodes: nodes}, store.Watch{})
	return err
}

// EndRegroup is SetTable, unless the directory has noted more than the watch has.
func (l *Lease) EndRegroup(t *group.Table, w store.Watch) error {
	_, err := l.replace(t, store.Grouped, store.Update{}, w)
	return err
}

// SetPlan has proxies claim new units where a table would put them. Nil ends that.
func (l *Lease) SetPlan(t *group.Table) error {
	if t == nil {
		_, err := l.applyAs(group.Copy{}, store.Update{Table: &store.TableUpdate{Replace: true}})
		return err
	}
	_, err := l.replace(t, store.Planned, store.Update{}, store.Watch{})
	return err
}

func (l *Lease) replace(t *group.Table, as store.Grouping, u store.Update, w store.Watch) (uint64, error) {
	u.Table = &store.TableUpdate{Record: t.Encode(), Replace: true, Grouping: as, Watch: w}
	if as == store.Grouped {
		u.Table.RegroupedTo = t.Cut().RegroupedTo()
	}
	return l.applyAs(group.Copy{Table: t, Whole: len(u.Table.Record)}, u)
}

// applyAs makes an update that leaves the directory's table as next.
func (l *Lease) applyAs(next group.Copy, u store.Update) (uint64, error) {
	position, err := l.apply(u)
	if err == nil {
		next.TableState = l.granted.Table
		l.env.Mirror.Advance(next)
	}
	return position, err
}
