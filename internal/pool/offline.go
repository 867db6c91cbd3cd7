package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// rereadEvery is the least time between two readings of all the seals. A proxy that is cut
// off from a directory which others reach is fenced by every move, and holds each one up.
const rereadEvery = time.Second

var errNoTable = errors.New("no node that answers has this pool's table of groups")

// sealSurvey makes a grouped pool's table from the nodes' seals, while the directory does not answer.
type sealSurvey struct {
	*settings
	served []string            // generations that are known to be this proxy's directory's
	seals  map[string]surveyed // by address, of the nodes that are this pool's
	asked  map[string]bool
}

type surveyed struct {
	*seal.Whole
	runID string
}

// run follows the seals from some nodes to all the pool's. A node that only the config lists is not one of them yet.
func (s *sealSurvey) run(start store.Topology) (nodes store.Topology, err error) {
	s.seals, s.asked = map[string]surveyed{}, map[string]bool{}
	for next := start.Live(); len(next) > 0; {
		s.read(next)
		for _, n := range next {
			if found, ok := s.seals[n.Addr]; ok && nodes == nil {
				nodes = slices.Clone(found.Topology) // with the directory's ids, which a SCAN cursor holds
			} else if ok {
				nodes, _ = nodes.Merge(found.Topology)
			}
		}
		next = slices.DeleteFunc(nodes.Live(), func(n store.Node) bool { return s.asked[n.Addr] })
	}
	if len(nodes) == 0 || nodes.Ring() != "" {
		return nil, errNoTable
	}
	for i, n := range nodes {
		nodes[i].Rebuild, nodes[i].RunID = store.Takeover{}, ""
		if found, ok := s.seals[n.Addr]; ok {
			nodes[i].RunID, nodes[i].Duplicates = found.Owner.RunID, found.Owner.Duplicates
		}
	}
	return nodes, nil
}

// read asks nodes at once, and does not wait long for the others once one has answered.
func (s *sealSurvey) read(nodes store.Topology) {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	startClock := sync.OnceFunc(func() { time.AfterFunc(stragglerWait, cancel) })
	found := make([]surveyed, len(nodes))
	var asking sync.WaitGroup
	for i, n := range nodes {
		s.asked[n.Addr] = true
		asking.Go(func() {
			c, err := s.dialer.Dial(ctx, n.Addr, node.Name{Role: node.Control, Owner: s.name})
			if err != nil {
				return
			}
			defer c.Close()
			if whole, err := seal.ReadWhole(c); err == nil {
				found[i] = surveyed{whole, c.RunID}
				startClock()
			}
		})
	}
	asking.Wait()
	for i, n := range nodes {
		if f := found[i]; f.Whole != nil && s.isOurs(f, n) {
			s.seals[n.Addr] = f
		}
	}
}

// isOurs leaves out a copy of a node at another address, whose topology may be another pool's.
func (s *sealSurvey) isOurs(f surveyed, n store.Node) bool {
	o := f.Owner
	if !o.Fits(s.Naming) {
		return false
	}
	identity := s.identity
	if slices.Contains(s.served, o.Generation) { // the proxy that sealed it may spell the directory's address otherwise
		identity.Directory = o.Directory
	}
	return o.Is(identity, s.Naming) && (o.Addr == n.Addr || o.RunID == f.runID)
}

// table places what the seals vouch for. The units of a move that is not settled have a mark.
func (s *sealSurvey) table(nodes store.Topology) (g grouping, err error) {
	g.detached, g.revision = map[string]sealedAt{}, seal.Revision(nodes)
	gaps := false // some unit is nobody's, so what the seals leave over need not be the last node's
	var unvouched store.Topology
	var marks []group.Change
	holdings := map[uint32][][]byte{}
	for _, n := range nodes.Live() {
		found, ok := s.seals[n.Addr]
		if ok && g.Table == nil {
			g.Table, g.generation = group.New(found.Owner.Cut), found.Owner.Generation
		}
		if !ok || found.Owner.Node != n.Name || found.Holdings(g.Table.Cut()) == nil {
			unvouched = append(unvouched, n)
			continue
		}
		gaps = gaps || found.Barrier.Unplaced
		holdings[n.ID] = found.Holdings(g.Table.Cut())
		g.detached[n.Name] = sealedAt{found.Barrier.Generation, found.Barrier.Position}
		for _, move := range found.Barrier.Moves() {
			for _, u := range slices.DeleteFunc(move.List(), func(u store.Unit) bool { return !g.Table.Cut().Has(u) }) {
				marks = append(marks, group.Change{Unit: u, Entry: store.Entry{Node: n.ID, Mark: store.Unmerged}})
			}
		}
	}
	if len(holdings) == 0 {
		return g, errNoTable
	}
	g.Table = g.Table.With(marks)
	for _, id := range slices.Sorted(maps.Keys(holdings)) {
		if g.Table, err = g.Table.WithHoldings(id, holdings[id]); err != nil {
			return g, fmt.Errorf("reading the seals: %w", err) // a move came between two of the readings
		}
	}
	if len(unvouched) == 1 && !gaps {
		g.Table = g.Table.WithRest(unvouched[0].ID)
	}
	return g, nil
}

// keepMarks adds the marks that this proxy may have acknowledged, unless their source's seal has
// come as far. Their mover can be about to write that seal, and would then take this proxy for quiet.
func (g *grouping) keepMarks(old *View, nodes store.Topology) {
	if old.Table.Cut().ID() != g.Table.Cut().ID() {
		return
	}
	var marks []group.Change
	for u, e := range old.Table.Renumbered(old.topology, nodes).Listed() {
		source, _ := nodes.ByID(e.Node)
		at, known := g.detached[source.Name]
		if e.Mark == store.Moving && (!known || at.generation == old.generation && at.position < old.lastMarked) {
			e.Arg &^= store.Readable // the move may have gone past that
			marks = append(marks, group.Change{Unit: u, Entry: e})
		}
	}
	if len(marks) > 0 {
		g.Table, g.generation, g.lastMarked = g.Table.With(marks), old.generation, old.lastMarked
	}
}

// wantsSeals reports whether reading the seals could let this proxy serve more than it does.
func (t *tracker) wantsSeals(v *View) bool {
	if v.Table == nil {
		return !v.Ready && (t.Naming.Bits <= group.MaxBits || t.Naming.Bits == 64 && !v.built)
	}
	return !v.Ready || t.outdated.Load() || v.Table.Has(store.Moving, store.Unmerged) || v.Table.HasUnplaced(v.topology)
}

// readSeals is for when the directory does not answer. It publishes a view with the table that the seals give, if there is a need.
func (t *tracker) readSeals() {
	t.views.replacing.Lock()
	defer t.views.replacing.Unlock()
	old, trouble := t.views.current(), t.trouble()
	if trouble == nil || errors.Is(trouble, store.ErrRefused) || time.Since(t.sealsRead) < rereadEvery || !t.wantsSeals(old) {
		return
	}
	outdated := t.outdated.Swap(false)
	survey := &sealSurvey{settings: t.settings, served: append(slices.Clone(t.former), old.Generation, old.generation)}
	nodes, err := survey.run(slices.Concat(old.topology, newcomers(t.Config.Servers, old.topology)))
	var g grouping
	if err == nil {
		g, err = survey.table(nodes)
	}
	t.sealsRead = time.Now()
	t.sealsFailed.Store(err != nil)
	if err != nil || t.ctx.Err() != nil {
		t.outdated.Store(outdated)
		t.Log.Debug("the seals give no table", "cause", cmp.Or(err, t.ctx.Err()))
		return
	}
	if old.Table != nil && old.Ready && !outdated && g.Table.HasUnplaced(nodes) && !old.Table.HasUnplaced(old.topology) {
		return // it would serve less
	}
	if old.Table != nil {
		g.keepMarks(old, nodes)
	}
	t.publishOffline(old, g, nodes)
}

func (t *tracker) publishOffline(old *View, g grouping, nodes store.Topology) {
	if old.Mover != nil {
		old.Mover.Close(0)
	}
	t.remember(old.Generation)
	t.remember(g.generation)
	t.outcome.Forget() // whatever answers next at the directory's address must be vetted
	l := &Layout{Generation: g.generation, topology: nodes, naming: t.Naming, names: t.Names}
	t.nodes.fill(old.Layout, l, nodes.Live())
	v := &View{Layout: l, grouping: g, Ready: true, Epoch: old.Epoch, cache: old.cache}
	if !maps.Equal(g.detached, old.detached) {
		v.Epoch = epochOf(g.detached)
	}
	t.views.publish(old, v, nil)
	t.nodes.updateOpen()
	if !old.Ready || !old.Detached() {
		t.Log.Info("ready, by the nodes' seals", "nodes", len(v.Nodes), "overrides", g.Table.Overrides())
	}
}

// epochOf stands in for the directory's count of moves. It changes with any barrier, and is the same on all proxies that read the seals.
func epochOf(seals map[string]sealedAt) (sum uint64) {
	for _, at := range seals {
		sum += at.position
	}
	return sum * 0x9e3779b97f4a7c15 >> (64 - store.EpochBits)
}
