package rebuild

import (
	"cmp"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// The takeover of a grouped pool makes its table from the nodes' holdings. A node whose seal vouches for
// them is counted, and is not scanned unless it was in a move. If all but one are counted, the rest is that one's.

// isGrouped reports whether the generation is to have a table of groups.
func isGrouped(s *protocol.Session, arrivals []arrival) bool {
	if len(takenOver(s.Nodes())) > 0 {
		return s.Table() != nil
	}
	switch {
	case s.Nodes().Ring() != "":
		return false
	case s.Table() != nil || s.RegroupedTo() != 0 || foundCut(s, arrivals) != nil:
		return true
	}
	// A table would shut out the proxies of older releases. The pool gets one when they have gone.
	return s.Options.Naming.Bits <= group.MaxBits && !slices.ContainsFunc(arrivals, arrival.hasOlderProxies)
}

// hasOlderProxies counts their control connections too, since they close the others when the directory is lost.
func (a arrival) hasOlderProxies() bool {
	older, _ := a.conn.Find(func(name node.Name) bool { return name.Role != node.Mover && !name.KnowsGroups() })
	return len(older) > 0
}

// foundCut returns the first cut that this pool can use, or nil. That of an empty server which is being reused does not count.
func foundCut(s *protocol.Session, arrivals []arrival) *group.Cut {
	for _, a := range arrivals {
		o := a.seal.Owner
		if o.Fits(s.Options.Naming) && (!a.empty || inherited(s.Env, a.seal)) && (s.RegroupedTo() == 0 || s.RegroupedTo() == o.Cut.RegroupedTo()) {
			return o.Cut
		}
	}
	return nil
}

// belongs reports whether a node's keys were placed by a cut. One that has lost its seal is vouched for by the others' topology.
func (a arrival) belongs(s *protocol.Session, cut *group.Cut, all []arrival) bool {
	o := a.seal.Owner
	switch {
	case a.empty:
		return true
	case o != nil && o.Cut != nil:
		return o.Fits(s.Options.Naming) && o.Cut.ID() == cut.ID()
	case o != nil && (!inherited(s.Env, a.seal) || o.Generation == seal.Disowned):
		return false
	}
	return slices.ContainsFunc(all, func(other arrival) bool {
		member, _ := other.stored.nodes.Named(a.node.Name)
		return other.seal.Owner != nil && other.seal.Owner.Cut.ID() == cut.ID() && member.Live()
	})
}

// withHoldings is withStages for a grouped pool, and also returns its table.
func withHoldings(s *protocol.Session, arrivals []arrival) (nodes, arrived store.Topology, table *group.Table) {
	if len(takenOver(s.Nodes())) > 0 {
		nodes, arrived, table, _ = count(s.Nodes(), s.Table(), arrivals)
		return nodes, arrived, table
	}
	cut := foundCut(s, arrivals)
	if cut == nil {
		cut = group.NewCut(cmp.Or(s.RegroupedTo(), s.Options.Naming.Bits), s.RegroupedTo() != 0)
	} else if !slices.ContainsFunc(arrivals, func(a arrival) bool { return !a.belongs(s, cut, arrivals) }) {
		if nodes, arrived, table, agreed := count(s.Nodes(), group.New(cut), arrivals); agreed {
			return nodes, arrived, table
		}
	}
	// Keys from elsewhere may belong with any node's. Under a new id no holdings count, not even a late node's.
	nodes, arrived, table, _ = count(s.Nodes(), group.New(cut.Renewed()), arrivals)
	return nodes, arrived, table
}

// count adds the arrivals' holdings to a table, and gives the arrivals their stages. It reports whether all holdings agreed.
func count(before store.Topology, table *group.Table, arrivals []arrival) (nodes, arrived store.Topology, _ *group.Table, agreed bool) {
	nodes = slices.Clone(before)
	var vouched []arrival
	for i := range nodes {
		n := &nodes[i]
		if at := slices.IndexFunc(arrivals, func(a arrival) bool { return a.node.Name == n.Name }); at >= 0 {
			n.RunID = arrivals[at].conn.RunID
			n.Rebuild = store.Takeover{Stage: store.Doubtful}
			if arrivals[at].whole.Holdings(table.Cut()) != nil {
				vouched = append(vouched, arrivals[at])
			}
		} else if n.Live() && n.Rebuild.Stage == store.Missing {
			n.RunID = "" // so that no proxy takes it for clean
		}
	}
	unsettled := table.Has(store.Unmerged) // an earlier arrival was in a move, and any of these may be its other end
	// An end that is not to be scanned has none of the move's keys, and must get none.
	table = table.With(unplacedAmong(table, interruptedMoves(nodes.AtStage(store.Doubtful), vouched)))
	agreed = true
	for _, a := range vouched {
		next, err := table.WithHoldings(a.node.ID, a.whole.Holdings(table.Cut()))
		if err != nil {
			agreed = false
			continue
		}
		table = next
		n := &nodes[slices.IndexFunc(nodes, func(n store.Node) bool { return n.Name == a.node.Name })]
		n.Rebuild.Groups = true
		if !unsettled && !a.inMove(vouched) {
			n.Rebuild.Stage = store.Scanned
		}
	}
	for i, n := range nodes {
		if slices.ContainsFunc(arrivals, func(a arrival) bool { return a.node.Name == n.Name }) {
			nodes[i].Duplicates = n.Rebuild.Stage == store.Doubtful // so that its holdings do not count until it has been scanned
			arrived = append(arrived, nodes[i])
		}
	}
	if uncounted := slices.DeleteFunc(nodes.Live(), func(n store.Node) bool { return n.Rebuild.Groups }); len(uncounted) == 1 {
		table = table.WithRest(uncounted[0].ID)
	}
	return nodes, arrived, table, agreed
}

// unplacedAmong returns the marks of those units that have no node yet. One that has was settled by the move's other end.
func unplacedAmong(table *group.Table, marks []store.Swap) (changes []group.Change) {
	for _, mark := range marks {
		if table.Cut().Has(mark.Unit) && table.Entry(mark.Unit) == (store.Entry{}) {
			changes = append(changes, group.Change{Unit: mark.Unit, Entry: mark.New})
		}
	}
	return changes
}

// inMove reports whether any of some seals names a move to or from the node.
func (a arrival) inMove(others []arrival) bool {
	return slices.ContainsFunc(others, func(other arrival) bool {
		return slices.ContainsFunc(other.seal.Barrier.Moves(), func(m *seal.Move) bool {
			return m.FromRun == a.conn.RunID || m.ToRun == a.conn.RunID
		})
	})
}
