package homing

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// PlaceAll deals the groups of nodes that were ejected or dropped to the others, and sends those nodes' overrides home.
// Their keys are gone, and commands on them wait for this.
func PlaceAll(ctx context.Context, m *protocol.Manager) error {
	return m.HoldReady(ctx, func(s *protocol.Session) error {
		if err := s.RecoverOrPark(); err != nil {
			return err
		}
		if t := s.Table(); t == nil || !t.HasUnplaced(s.Nodes()) {
			return nil
		}
		open, err := openNodes(s)
		if err != nil {
			return err
		}
		if err := place(s, s.Table().Deal(s.Table().GroupsOff(s.Nodes()), open)); err != nil {
			return err
		}
		var homeward []group.Change
		live := group.LiveIDs(s.Nodes())
		for u, e := range s.Table().Listed() {
			if !group.IsGroup(u) && e.Mark == 0 && !live[e.Node] {
				homeward = append(homeward, group.Change{Unit: u, Entry: s.Table().Home(u)})
			}
		}
		// One whose home cannot take it now stays an override, on a node that can.
		for i, c := range homeward {
			if _, isOpen := open.ByID(c.Entry.Node); !isOpen {
				homeward[i].Entry.Node = open[i%len(open)].ID
			}
		}
		if err := place(s, homeward); err != nil {
			return err
		}
		s.Seals.CatchUpAll()
		return nil
	})
}

// openNodes returns the active nodes that are clean and take writes. It fails if there is none.
func openNodes(s *protocol.Session) (open store.Topology, err error) {
	active := slices.DeleteFunc(s.Nodes().Live(), func(n store.Node) bool { return n.State != store.Active })
	errs := s.VisitAll(s.Ctx, active, func(i int, c *node.Conn) error { return cmp.Or(env.RequireClean(active[i], c), c.CheckWrites()) })
	for i, n := range active {
		if errs[i] == nil {
			open = append(open, n)
		}
	}
	if len(open) == 0 {
		return nil, errors.Join(errors.New("no node can take them"), cmp.Or(errs...))
	}
	return open, nil
}

// place gives each unit the node that its change names.
func place(s *protocol.Session, changes []group.Change) error {
	byNode := map[uint32][]keyspace.Unit{}
	for _, c := range changes {
		byNode[c.Entry.Node] = append(byNode[c.Entry.Node], keyspace.Unit{ID: c.Unit})
	}
	for _, n := range s.Nodes().Live() {
		for units := range slices.Chunk(byNode[n.ID], protocol.MaxBatchUnits) {
			if err := s.Place(n, units); err != nil {
				return err
			}
		}
	}
	return nil
}
