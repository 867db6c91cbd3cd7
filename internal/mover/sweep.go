package mover

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	// sweepKeys is how many keys, at 8 bytes each, one walk of the directory
	// is compared with. A node with more is still taken whole.
	sweepKeys = 16 << 20
	// sweepMarks is how many entries are marked before the nodes are scanned again.
	sweepMarks = 1 << 20
	// sweepUnits are marked or dropped in one call. The directory takes its callers in
	// turn, so with fewer a sweep would fall behind a busy writer.
	sweepUnits = 4 * batchUnits
)

// SweepReport is the outcome of a sweep.
type SweepReport struct {
	Dropped int64 `json:"dropped"` // entries; in a dry run, those that would be
	Findings
}

// sweeper drops the entries of some nodes that have no key. A first scan says
// which to mark. After the barrier any use of a unit removes its mark, so one
// that a second scan does not find, and is still marked, has no key.
type sweeper struct {
	*Mover
	ctx      context.Context
	dryRun   bool
	progress Progress
	report   *SweepReport
	nodes    store.Topology
	id       uint64

	conns     map[uint32]*node.Conn
	found     map[uint32][]store.Unit // by the latest scan, sorted
	pending   []store.Swap
	conflicts map[store.Unit]bool
	marked    []suspect // in the order of the walk, which is the quickest to write
}

// suspect is a marked entry.
type suspect struct {
	unit   store.Unit
	node   uint32
	pinned bool
}

func (s *sweeper) markOn(node uint32, pinned bool) store.Entry {
	return store.Entry{Node: node, Pinned: pinned, Mark: store.Sweeping, Arg: s.id}
}

func (s *sweeper) has(node uint32, u store.Unit) bool {
	_, found := slices.BinarySearch(s.found[node], u)
	return found
}

// Sweep drops the entries of deleted, expired and evicted keys, and of nodes that are gone.
func (m *Mover) Sweep(ctx context.Context, dryRun bool, progress Progress) (report SweepReport, err error) {
	nodes, err := m.topology(ctx)
	if err != nil {
		return report, err
	}
	if !dryRun {
		defer func() { m.Tally.Swept.Add(report.Dropped) }()
	}
	live := nodes.Live()
	// Dirty nodes first: once its entry is dropped, a stray would pass for an orphan, and be served.
	for i, err := range m.visit(ctx, live, func(i int, c *node.Conn) error {
		if c.RunID != live[i].RunID {
			return ErrDirty
		}
		return nil
	}) {
		if errors.Is(err, ErrDirty) && !dryRun {
			if err := m.Clean(ctx, live[i].Name); err != nil {
				return report, err
			}
		}
	}
	if nodes, err = m.topology(ctx); err != nil {
		return report, err
	}
	conflicts := map[store.Unit]bool{}
	for rest := nodes.Live(); len(rest) > 0 && err == nil; {
		s := &sweeper{Mover: m, ctx: ctx, dryRun: dryRun, progress: progress, report: &report, nodes: nodes, id: rand.Uint64N(1 << 40), conflicts: conflicts}
		rest = s.take(rest)
		s.reached(SweepScanned)
		err = s.run(len(rest) == 0)
	}
	if err == nil && !dryRun && report.Counts[Unavailable] == 0 {
		_, err = m.reconcile(ctx, conflicts)
	}
	return report, err
}

// take scans nodes until it has enough keys for one walk, and returns the rest.
func (s *sweeper) take(nodes store.Topology) store.Topology {
	s.conns, s.found = map[uint32]*node.Conn{}, map[uint32][]store.Unit{}
	for total := 0; len(nodes) > 0 && total < sweepKeys; nodes = nodes[1:] {
		if err := s.open(nodes[0]); err != nil {
			s.report.add(Finding{Kind: Unavailable, Node: nodes[0].Name, Detail: err.Error()})
		}
		total += len(s.found[nodes[0].ID])
	}
	return nodes
}

func (s *sweeper) open(n store.Node) error {
	c, err := s.look(s.ctx, n)
	if err != nil {
		return err
	}
	if err = ErrDirty; c.RunID == n.RunID {
		err = s.list(n.ID, c)
	}
	if err != nil {
		c.Close()
		return onNode(n, err)
	}
	s.conns[n.ID] = c
	return nil
}

func (s *sweeper) list(id uint32, c *node.Conn) error {
	units := s.found[id][:0]
	err := (&cursor{conn: c, ahead: true}).each(func(keys []string) error {
		units = append(units, s.units(keys)...)
		return nil
	})
	if err == nil {
		slices.Sort(units)
		s.found[id] = slices.Compact(units)
	}
	return err
}

// run walks the directory. One walk of a sweep also drops the entries of nodes that are gone.
func (s *sweeper) run(dropVoid bool) error {
	defer func() {
		for _, c := range s.conns {
			c.Close()
		}
	}()
	live, newest := map[uint32]bool{}, uint32(0)
	for _, n := range s.nodes {
		live[n.ID], newest = n.Live(), max(newest, n.ID)
	}
	err := s.store.Walk(s.ctx, func(u store.Unit, e store.Entry) error {
		swap := store.Swap{Unit: u, Old: e}
		switch {
		case e.Mark == store.Conflicted && len(s.conflicts) < maxConflicts:
			s.conflicts[u] = true
			return nil
		case e.Mark == store.Moving || e.Mark == store.Conflicted || s.has(e.Node, u):
			return nil
		case s.conns[e.Node] != nil:
			swap.New = s.markOn(e.Node, e.Pinned)
		case !dropVoid || live[e.Node] || e.Node > newest: // a higher id was added since
			return nil
		}
		if s.pending = append(s.pending, swap); len(s.pending) < sweepUnits {
			return nil
		}
		if err := s.mark(); err != nil || len(s.marked) < sweepMarks {
			return err
		}
		return s.drop()
	})
	if err == nil {
		err = s.mark()
	}
	if err != nil {
		return err
	}
	return s.drop()
}

func (s *sweeper) mark() error {
	swaps := s.pending
	s.pending = s.pending[:0]
	if s.dryRun || len(swaps) == 0 {
		s.report.Dropped += int64(len(swaps))
		return nil
	}
	// Waiting keeps the proxies within reach of the log. The barrier comes once, after the last marks.
	err := s.holdReady(s.ctx, func(t *tenure) error { return t.awaitRecord(store.Update{Swaps: swaps}) })
	for _, swap := range swaps {
		if swap.Done && swap.New.Node == 0 {
			s.report.Dropped++
		} else if swap.Done {
			s.marked = append(s.marked, suspect{swap.Unit, swap.New.Node, swap.New.Pinned})
		}
	}
	return err
}

// drop passes the barrier, scans again, and drops the entries that are still marked and still have no key.
//
// The lease is free during the scan, or every gather would wait for it. That is safe because a mover
// takes off the mark of any unit that it gives a key, and a permit shows that the node is the one scanned.
func (s *sweeper) drop() error {
	if len(s.marked) == 0 {
		return nil
	}
	if err := s.holdReady(s.ctx, s.quiesce); err != nil {
		return err
	}
	s.reached(SweepMarked)
	for _, id := range nodesOf(s.marked) {
		if err := s.list(id, s.conns[id]); err != nil {
			n, _ := s.nodes.ByID(id)
			return onNode(n, err)
		}
	}
	s.reached(SweepRescanned)
	for batch := range slices.Chunk(s.marked, sweepUnits) {
		if err := s.holdReady(s.ctx, func(t *tenure) error { return s.dropBatch(t, batch) }); err != nil {
			return err
		}
		s.progress("dropping entries", s.report.Dropped, 0)
	}
	s.marked = s.marked[:0]
	return nil
}

// quiesce passes a barrier on the nodes of the marked entries. It leaves out those that are
// no longer the servers scanned, or that refuse writes: their marks go with the next use or sweep.
func (s *sweeper) quiesce(t *tenure) error {
	j, err := t.journal()
	if err != nil {
		return err
	}
	seq, err := t.lease.Apply(t.ctx, store.Update{Announce: true, Barrier: nodesOf(s.marked)})
	if err != nil {
		return err
	}
	for _, id := range nodesOf(s.marked) {
		n, _ := s.nodes.ByID(id)
		_, err := t.permit(n, s.conns[id])
		if err == nil {
			err = t.advance(n, seq, j.on(id))
		}
		if err != nil {
			s.report.add(Finding{Kind: Unavailable, Node: n.Name, Detail: err.Error()})
			s.conns[id].Close()
			delete(s.conns, id)
			s.marked = slices.DeleteFunc(s.marked, func(m suspect) bool { return m.node == id })
		}
	}
	return t.awaitBarrier(seq, nodesOf(s.marked))
}

func (s *sweeper) dropBatch(t *tenure, batch []suspect) (err error) {
	held := permits{}
	for _, id := range nodesOf(batch) {
		n, _ := s.nodes.ByID(id)
		if held[id], err = t.permit(n, s.conns[id]); err != nil {
			return err
		}
	}
	swaps := s.pending[:0]
	for _, m := range batch {
		swap := store.Swap{Unit: m.unit, Old: s.markOn(m.node, m.pinned)}
		if s.has(m.node, m.unit) {
			swap.New = store.Entry{Node: m.node, Pinned: m.pinned}
		}
		swaps = append(swaps, swap)
	}
	if err := t.dropEntries(swaps, held); err != nil {
		return err
	}
	for _, swap := range swaps {
		if swap.Done && swap.New.Node == 0 {
			s.report.Dropped++
		}
	}
	return nil
}

func nodesOf(marked []suspect) []uint32 {
	ids := map[uint32]bool{}
	for _, m := range marked {
		ids[m.node] = true
	}
	return slices.Sorted(maps.Keys(ids))
}
