package rebuild

import (
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/store"
)

// groupScan ends the rebuild of a grouped pool, from the keys of the nodes whose holdings did not settle it.
// The units that are placed are served meanwhile, and commands on the others wait.
type groupScan struct {
	*filler
	doubtful store.Topology
	table    *group.Table
	live     map[uint32]bool

	ballots   map[store.Unit]ballot // of the units that are not served, and have keys
	misplaced bool                  // some key is on a node that does not have its unit
}

// ballot picks a unit's node by one of its keys at random. So it mostly picks
// the node that has most of them, and shares out the units that every node has keys of.
type ballot struct {
	node  uint32
	split bool // its keys are on several nodes
	rank  uint64
	lead  int // in a move, how many more of its keys the source has than the destination
}

func (f *filler) runOnGroups() error {
	started := time.Now()
	state, err := f.m.Store.State(f.ctx, 0)
	if err != nil || state.Ready || len(state.Nodes.AtStage(store.Missing)) > 0 {
		return err
	}
	g := &groupScan{filler: f, doubtful: state.Nodes.AtStage(store.Doubtful), ballots: map[store.Unit]ballot{}}
	f.keys = countKeys(f.ctx, f.m.Env, state.Nodes)
	if err := f.hold(g.begin); err != nil {
		return err
	}
	if err := g.eachPage(g.vote); err != nil {
		return err
	}
	if err := f.hold(g.decide); err != nil {
		return err
	}
	if g.misplaced {
		if err := g.eachPage(g.merge); err != nil {
			return err
		}
	}
	return f.hold(func(s *protocol.Session) error {
		if !isComplete(s.Nodes(), g.doubtful) || !g.mergedFor(s.Table()) {
			return nil
		}
		if err := unmarkMerged(s); err != nil {
			return err
		}
		s.Seals.CatchUpAll()
		return finishGroups(s, f.scanned, started)
	})
}

// begin makes sure that no proxy still serves, by an older table, a unit that this one does not place.
func (g *groupScan) begin(s *protocol.Session) error {
	g.table, g.live = s.Table(), group.LiveIDs(s.Nodes())
	if !g.table.HasUnplaced(s.Nodes()) && !g.table.Has(store.Unmerged) {
		return nil
	}
	g.paced = false // commands are waiting
	var ids []uint32
	for _, n := range g.doubtful {
		ids = append(ids, n.ID)
	}
	return s.Barrier.Announce(nil, ids...)
}

func (g *groupScan) eachPage(visit func(n store.Node, keys []string) error) error {
	for _, n := range g.doubtful {
		c, err := g.dial(n)
		if err != nil {
			return err
		}
		for sc := (&scan{node: n, conn: c, cursor: keyspace.Cursor{Conn: c}}); err == nil && !sc.cursor.Done(); {
			start := time.Now()
			var keys []string
			if keys, err = g.nextPage(sc); err == nil {
				err = visit(n, keys)
			}
			g.rest(start)
			g.report()
		}
		if err != nil {
			return env.NodeError(n, err)
		}
	}
	return nil
}

// isOpen reports whether it is for the scan to say where a unit lives.
func (g *groupScan) isOpen(e store.Entry) bool {
	return e.Mark == store.Unmerged || e.Mark == 0 && !g.live[e.Node]
}

func (g *groupScan) vote(n store.Node, keys []string) error {
	g.scanned += int64(len(keys))
	for i, name := range g.m.UnitsOf(keys) {
		e := g.table.Entry(name)
		if !g.isOpen(e) {
			g.misplaced = g.misplaced || e.Node != n.ID
			continue
		}
		u := g.table.UnitOf(name)
		rank := (xxhash.Sum64String(keys[i]) ^ uint64(n.ID)) * 0x9e3779b97f4a7c15
		b, met := g.ballots[u]
		b.split = b.split || met && b.node != n.ID
		if !met || rank < b.rank {
			b.node, b.rank = n.ID, rank
		}
		if uint64(n.ID) == e.Arg {
			b.lead++
		} else {
			b.lead--
		}
		g.ballots[u] = b
	}
	return nil
}

// decide places the units that have keys, and deals the groups that have none. Only
// the scanned nodes are given any, since the others' seals would not say so until later.
func (g *groupScan) decide(s *protocol.Session) error {
	for _, n := range g.doubtful {
		c, err := g.dial(n)
		if err != nil {
			return err
		}
		c.Close()
	}
	table := s.Table()
	g.live = group.LiveIDs(s.Nodes())
	var changes []group.Change
	for u, b := range g.ballots {
		e := table.Entry(u)
		if g.isOpen(e) && !g.live[e.Node] {
			e = store.Entry{Node: b.node}
			if b.split {
				e.Mark = store.Unmerged
			}
			changes = append(changes, group.Change{Unit: u, Entry: e})
		} else if source := uint32(e.Arg); e.Mark == store.Unmerged && b.lead > 0 && g.live[source] && source != e.Node {
			e.Node = source // the copy had not ended, and the destination may have no room for the rest
			changes = append(changes, group.Change{Unit: u, Entry: e})
		}
		g.misplaced = g.misplaced || b.split || e.Node != b.node
	}
	table = table.With(changes)
	takers := slices.DeleteFunc(slices.Clone(g.doubtful), func(n store.Node) bool { return n.State != store.Active || !g.live[n.ID] })
	dealt := table.Deal(table.GroupsOff(s.Nodes()), takers)
	g.table = table.With(dealt)
	if len(changes)+len(dealt) == 0 {
		return nil
	}
	return s.SetTable(g.table, nil)
}

func (g *groupScan) merge(n store.Node, keys []string) error {
	keys = slices.DeleteFunc(keys, func(key string) bool {
		name, _ := g.m.UnitOf(key)
		return g.table.Entry(name).Node == n.ID
	})
	if len(keys) == 0 {
		return nil
	}
	return g.hold(func(s *protocol.Session) error { return merger{g.m, s}.mergeFrom(n, keys) })
}

// mergedFor reports whether the keys were brought to the nodes that a table names. Another proxy's scan may have picked others.
func (g *groupScan) mergedFor(table *group.Table) bool {
	for u, e := range table.Listed() {
		if e.Mark == store.Unmerged && e.Node != g.table.Entry(u).Node {
			return false
		}
	}
	return true
}

// unmarkMerged serves the units whose keys have been brought together. An override that only a move had made is dropped.
func unmarkMerged(s *protocol.Session) error {
	table := s.Table()
	var groups, names []store.Swap
	for u, e := range table.Listed() {
		swap := store.Swap{Unit: u, Old: e, New: store.Entry{Node: e.Node, Pinned: e.Pinned}}
		if e.Mark == store.Unmerged && group.IsGroup(u) {
			groups = append(groups, swap)
		} else if e.Mark == store.Unmerged {
			names = append(names, swap)
		}
	}
	if len(groups)+len(names) == 0 {
		return nil
	}
	table = table.With(table.Swap(groups, s.Nodes()))
	return s.SetTable(table.With(table.Swap(names, s.Nodes())), nil)
}

func finishGroups(s *protocol.Session, scanned int64, started time.Time) error {
	if err := finish(s); err != nil {
		return err
	}
	s.Logger.Info("rebuilt the directory", "groups", s.Table().Cut().Groups(), "overrides", s.Table().Overrides(),
		"keys", scanned, "took", time.Since(started).Round(time.Millisecond))
	return s.Store.Purge(s.Ctx)
}
