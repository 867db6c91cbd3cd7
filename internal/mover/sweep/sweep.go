// Package sweep owns the dropping of entries that have no key. It removes no key itself.
//
// A first scan says which entries to mark. After a barrier any use of a unit removes its
// mark, so one that a second scan does not find, and that is still marked, has no key.
package sweep

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/check"
	"github.com/ideaproxy/ideaproxy/internal/mover/conflict"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/homing"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	maxKeys  = 16 << 20 // in one round, at 8 bytes each; a node with more is still taken whole
	maxMarks = 1 << 20  // before the nodes are scanned again
	// The directory takes its callers in turn, so with fewer entries in a call a sweep would fall behind a busy writer.
	callSize = 4 * protocol.CallSize
)

// Report is the outcome of a sweep.
type Report struct {
	Dropped int64 `json:"dropped"` // entries; in a dry run, those that would be
	report.Findings
}

// sweeper works in rounds. Each scans as many nodes as fit in memory, and walks the directory once.
type sweeper struct {
	Report
	m         *protocol.Manager
	ctx       context.Context
	dryRun    bool
	progress  report.Progress
	conflicts conflict.Set

	// These are the round's.
	id     uint64                   // tells its marks from those of any other
	scans  map[uint32]protocol.Scan // by node id
	found  map[uint32][]store.Unit  // by the latest scan, sorted
	marked []marked                 // in the order of the walk, which is the quickest to write
}

// marked is an entry with the round's mark, in less memory than a store.Swap.
type marked struct {
	unit   store.Unit
	node   uint32
	pinned bool
}

// Run drops the entries of deleted, expired and evicted keys, and of nodes that are gone.
func Run(ctx context.Context, m *protocol.Manager, dryRun bool, progress report.Progress) (Report, error) {
	if err := cleanDirtyNodes(ctx, m, dryRun); err != nil {
		return Report{}, err
	}
	if m.Grouped() {
		return sweepOverrides(ctx, m, dryRun, progress)
	}
	nodes, err := m.Topology(ctx)
	w := &sweeper{m: m, ctx: ctx, dryRun: dryRun, progress: progress, conflicts: conflict.Set{}}
	for rest := nodes.Live(); len(rest) > 0 && err == nil; {
		rest = w.startRound(rest)
		m.Reached(env.SweepScanned)
		err = w.walk(nodes, len(rest) == 0)
	}
	if dryRun {
		return w.Report, err
	}
	if err == nil && w.Counts[report.Unavailable] == 0 {
		err = w.conflicts.MergeLast(ctx, m)
	}
	m.Counters.Swept.Add(w.Dropped)
	return w.Report, err
}

// sweepOverrides is Run in a grouped pool. A group's entry stays whether or not it has keys.
func sweepOverrides(ctx context.Context, m *protocol.Manager, dryRun bool, progress report.Progress) (Report, error) {
	sent, err := homing.SendEmpty(ctx, m, dryRun, progress)
	r := Report{sent.Dropped, sent.Findings}
	if dryRun {
		return r, err
	}
	m.Counters.Swept.Add(r.Dropped)
	if err == nil && r.Counts[report.Unavailable] == 0 {
		err = conflict.MergeAll(ctx, m)
	}
	return r, err
}

// cleanDirtyNodes comes first: once its entry is dropped, a stray would pass for an orphan, and be served.
func cleanDirtyNodes(ctx context.Context, m *protocol.Manager, dryRun bool) error {
	nodes, err := m.Topology(ctx)
	if err != nil {
		return err
	}
	live := nodes.Live()
	for i, err := range m.VisitAll(ctx, live, func(i int, c *node.Conn) error { return env.RequireClean(live[i], c) }) {
		if errors.Is(err, env.ErrDirty) && !dryRun {
			if err := check.Clean(ctx, m, live[i].Name); err != nil {
				return err
			}
		}
	}
	return nil
}

// startRound scans nodes until it has enough keys for one walk, and returns the rest.
func (w *sweeper) startRound(nodes store.Topology) store.Topology {
	w.id = rand.Uint64N(1 << 40)
	w.scans = map[uint32]protocol.Scan{}
	w.found = map[uint32][]store.Unit{}
	for total := 0; len(nodes) > 0 && total < maxKeys; nodes = nodes[1:] {
		if err := w.open(nodes[0]); err != nil {
			w.AddUnavailable(nodes[0].Name, err)
		}
		total += len(w.found[nodes[0].ID])
	}
	return nodes
}

func (w *sweeper) open(n store.Node) error {
	c, err := w.m.Dial(w.ctx, n)
	if err != nil {
		return err
	}
	scan := protocol.Scan{Node: n, Conn: c}
	if err = env.RequireClean(n, c); err == nil {
		err = w.listUnits(scan)
	}
	if err != nil {
		c.Close()
		return env.NodeError(n, err)
	}
	w.scans[n.ID] = scan
	return nil
}

func (w *sweeper) listUnits(scan protocol.Scan) error {
	units := w.found[scan.Node.ID][:0]
	err := keyspace.Cursor{Conn: scan.Conn, Prefetch: true}.Each(func(keys []string) error {
		units = append(units, w.m.UnitsOf(keys)...)
		return nil
	})
	if err == nil {
		slices.Sort(units)
		w.found[scan.Node.ID] = slices.Compact(units)
	}
	return err
}

func (w *sweeper) hasKey(node uint32, u store.Unit) bool {
	_, found := slices.BinarySearch(w.found[node], u)
	return found
}

func (w *sweeper) markedEntry(node uint32, pinned bool) store.Entry {
	return store.Entry{Node: node, Pinned: pinned, Mark: store.Sweeping, Arg: w.id}
}

// walk marks and drops the entries of the round's nodes. The last round also drops those of nodes that are gone.
func (w *sweeper) walk(nodes store.Topology, lastRound bool) error {
	defer func() {
		for _, scan := range w.scans {
			scan.Conn.Close()
		}
	}()
	live := map[uint32]bool{}
	var newest uint32
	for _, n := range nodes {
		live[n.ID] = n.Live()
		newest = max(newest, n.ID)
	}
	var pending []store.Swap
	err := w.m.Store.Walk(w.ctx, func(u store.Unit, e store.Entry) error {
		w.conflicts.Collect(u, e)
		switch {
		case e.Mark == store.Moving || e.Mark == store.Conflicted || w.hasKey(e.Node, u):
		case w.scans[e.Node].Conn != nil:
			pending = append(pending, store.Swap{Unit: u, Old: e, New: w.markedEntry(e.Node, e.Pinned)})
		case lastRound && !live[e.Node] && e.Node <= newest: // a higher id is that of a node added since
			pending = append(pending, store.Swap{Unit: u, Old: e})
		}
		if len(pending) < callSize {
			return nil
		}
		err := w.mark(pending)
		pending = pending[:0]
		if err != nil || len(w.marked) < maxMarks {
			return err
		}
		return w.dropMarked()
	})
	if err == nil {
		err = w.mark(pending)
	}
	if err != nil {
		return err
	}
	return w.dropMarked()
}

func (w *sweeper) mark(swaps []store.Swap) error {
	if w.dryRun || len(swaps) == 0 {
		w.Dropped += int64(len(swaps))
		return nil
	}
	// A proxy that fell behind the short log would empty its cache, so wait for them. The barrier comes once, after the last marks.
	err := w.m.HoldReady(w.ctx, func(s *protocol.Session) error { return s.Barrier.Notify(swaps) })
	w.countDropped(swaps)
	for _, swap := range swaps {
		if swap.Done && swap.New.Node != 0 {
			w.marked = append(w.marked, marked{swap.Unit, swap.New.Node, swap.New.Pinned})
		}
	}
	return err
}

func (w *sweeper) countDropped(swaps []store.Swap) {
	for _, swap := range swaps {
		if swap.Done && swap.New.Node == 0 {
			w.Dropped++
		}
	}
}

// dropMarked passes the barrier, scans again, and drops the entries that are still marked and still have no key.
//
// The lease is free during the scan, or every gather would wait for it. That is safe because a mover
// takes off the mark of any unit that it gives a key, and a permit shows that the node is the one scanned.
func (w *sweeper) dropMarked() error {
	if len(w.marked) == 0 {
		return nil
	}
	if err := w.m.HoldReady(w.ctx, func(s *protocol.Session) error { return s.Quiesce(w.scansOf(w.marked), w.skip) }); err != nil {
		return err
	}
	w.m.Reached(env.SweepMarked)
	for _, scan := range w.scansOf(w.marked) {
		if err := w.listUnits(scan); err != nil {
			return env.NodeError(scan.Node, err)
		}
	}
	w.m.Reached(env.SweepRescanned)
	for batch := range slices.Chunk(w.marked, callSize) {
		if err := w.m.HoldReady(w.ctx, func(s *protocol.Session) error { return w.dropBatch(s, batch) }); err != nil {
			return err
		}
		w.progress("dropping entries", w.Dropped, 0)
	}
	w.marked = w.marked[:0]
	return nil
}

// skip gives up on a node. Its marks go with each unit's next use, or the next sweep.
func (w *sweeper) skip(scan protocol.Scan, cause error) {
	w.AddUnavailable(scan.Node.Name, cause)
	scan.Conn.Close()
	delete(w.scans, scan.Node.ID)
	w.marked = slices.DeleteFunc(w.marked, func(e marked) bool { return e.node == scan.Node.ID })
}

func (w *sweeper) dropBatch(s *protocol.Session, batch []marked) error {
	permits, err := s.PermitAll(w.scansOf(batch))
	if err != nil {
		return err
	}
	swaps := make([]store.Swap, len(batch))
	for i, e := range batch {
		swaps[i] = store.Swap{Unit: e.unit, Old: w.markedEntry(e.node, e.pinned)}
		if w.hasKey(e.node, e.unit) {
			swaps[i].New = store.Entry{Node: e.node, Pinned: e.pinned}
		}
	}
	if err := s.DropEntries(swaps, permits); err != nil {
		return err
	}
	w.countDropped(swaps)
	return nil
}

// scansOf returns the scans of the entries' nodes, in the order of their ids.
func (w *sweeper) scansOf(entries []marked) []protocol.Scan {
	scans := map[uint32]protocol.Scan{}
	for _, e := range entries {
		scans[e.node] = w.scans[e.node]
	}
	return slices.SortedFunc(maps.Values(scans), func(a, b protocol.Scan) int { return cmp.Compare(a.Node.ID, b.Node.ID) })
}
