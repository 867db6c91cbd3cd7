package regroup

import (
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/store"
)

// finish makes the plan the pool's table. It walks the directory for the entries that are off the plan, with the lease
// free, and the directory notes the units that are put off it meanwhile. The switch is refused if it has noted one more.
func (r *regroup) finish() error {
	watch := rand.Text()
	if err := r.m.HoldRecovered(r.ctx, func(s *protocol.Session) error { return s.Store.StartWatch(s.Ctx, watch) }); err != nil {
		return err
	}
	suspects := map[store.Unit]bool{}
	var pinned []store.Unit // at home; they keep their pins as far as there is room
	var walked int64
	err := r.m.Walk(r.ctx, func(u store.Unit, e store.Entry) error {
		if walked++; walked%100_000 == 0 {
			r.progress("comparing entries", walked, 0)
		}
		if e.Node != r.homeOf(u) || e.Mark != 0 && e.Mark != store.Sweeping {
			suspects[u] = true
		} else if e.Pinned && len(pinned) < r.m.MaxOverrides/2 {
			pinned = append(pinned, u)
		}
		if len(suspects) > 2*r.m.MaxOverrides {
			return r.tooMany()
		}
		return nil
	})
	if err != nil {
		return err
	}
	r.m.Reached(env.Walked)
	for _, u := range pinned {
		suspects[u] = true
	}
	return r.m.HoldRecovered(r.ctx, func(s *protocol.Session) error {
		return r.switchOver(s, watch, slices.Collect(maps.Keys(suspects)))
	})
}

func (r *regroup) tooMany() error {
	return fmt.Errorf("more keys are still away from their group's node than %w allows, which is %d; raise that, or send gathered keys home too with --pinned",
		protocol.ErrOverrideLimit, r.m.MaxOverrides)
}

// switchOver reads the entries under the lease, where none can change but by a claim.
func (r *regroup) switchOver(s *protocol.Session, watch string, suspects []store.Unit) error {
	if s.Plan().Cut().ID() != r.plan.Cut().ID() {
		return errors.New("the regroup was cancelled, or another has taken its place")
	}
	r.plan = s.Plan()
	if r.plan.HasUnplaced(s.Nodes()) {
		return errors.New("a node has left the pool; run the regroup again")
	}
	table, err := r.withOverrides(s, r.plan, suspects)
	if err != nil {
		return err
	}
	noted, err := s.Store.ReadWatch(s.Ctx, watch)
	if err != nil {
		return err
	}
	if table, err = r.withOverrides(s, table, noted.Units); err != nil {
		return err
	}
	if err := s.EndRegroup(table, noted); err != nil {
		return err
	}
	r.result.Overrides = table.Overrides()
	sealAll(s)
	return nil
}

// withOverrides gives an override to each of some units whose entry is off the plan, and to those with a pin if there is room.
func (r *regroup) withOverrides(s *protocol.Session, table *group.Table, units []store.Unit) (*group.Table, error) {
	entries, err := s.Peek(s.Ctx, units)
	if err != nil {
		return nil, err
	}
	var needed, pins []group.Change
	for i, e := range entries {
		c := group.Change{Unit: r.plan.Cut().Name(nil, units[i]), Entry: e}
		if e.Mark != 0 || e.Node != 0 && e.Node != r.homeOf(units[i]) {
			needed = append(needed, c)
		} else if e.Pinned {
			pins = append(pins, c)
		}
	}
	table = table.With(needed)
	if table.Overrides() > r.m.MaxOverrides {
		return nil, r.tooMany()
	}
	return table.With(pins[:min(len(pins), max(r.m.MaxOverrides/2-table.Overrides(), 0))]), nil
}

// sealAll gives the nodes their holdings. Until a node has them, a rebuild would scan it, and a proxy reseals it later.
func sealAll(s *protocol.Session) { s.Seals.Publish(s.Nodes(), s.Nodes().Live()) }
