// Package rebuild owns the filling of a new generation of the directory from the nodes, all in
// one session. It discards no value: a key with two is left in conflict, or has one quarantined.
package rebuild

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/bulk"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

type rebuilder struct {
	s           *protocol.Session
	nodes       store.Topology        // as it will be stored at the end
	interrupted map[string]*seal.Move // the moves that the seals record, by their source's run id
	keys        int64                 // by the nodes' own counts
	scanned     int64
}

// Run needs every node: without the keys of one, no unit could be called absent.
func Run(s *protocol.Session) error {
	started := time.Now()
	if err := discoverNodes(s); err != nil {
		return err
	}
	r := &rebuilder{s: s, interrupted: map[string]*seal.Move{}}
	if err := r.takeOver(started.Add(s.Patience)); err != nil {
		return err
	}
	readers := map[uint32]*node.Conn{}
	for _, n := range r.nodes.Live() {
		if n.Ring != "" { // the keys are where the ring says, and adopting them is the operator's choice
			break
		}
		c := s.Conns.Opened(n)
		load, err := c.Load()
		if err != nil {
			return env.NodeError(n, err)
		}
		r.keys += load.Keys
		if readers[n.ID], err = s.Dial(s.Ctx, n); err != nil {
			return err
		}
		defer readers[n.ID].Close()
		if readers[n.ID].RunID != c.RunID {
			return env.NodeError(n, env.ErrDirty)
		}
	}
	s.Logger.Info("rebuilding the directory from the nodes", "nodes", len(readers), "keys", r.keys)
	if err := s.Store.Purge(s.Ctx); err != nil {
		return err
	}
	if err := s.Reserve(min(r.keys, 1<<min(s.Naming.Bits, 62))); err != nil { // unit_bits bounds the number of units
		return err
	}
	if err := r.recordAll(readers); err != nil {
		return err
	}
	if err := r.finish(); err != nil {
		return err
	}
	s.Logger.Info("rebuilt the directory", "keys", r.scanned, "took", time.Since(started).Round(time.Millisecond))
	return nil
}

// takeOver makes every node this generation's. Each is sealed before it is fenced,
// so a proxy of another generation either is found, or reads the seal when it dials.
func (r *rebuilder) takeOver(deadline time.Time) error {
	if err := r.s.FinishAddressChanges(); err != nil {
		return err
	}
	r.nodes = slices.Clone(r.s.Nodes())
	for i, n := range r.nodes {
		if !n.Live() {
			continue
		}
		c, err := r.s.Conns.Get(n)
		if err != nil {
			return fmt.Errorf("the rebuild needs every node; drop one that is gone for good with `ideaproxy node drain --force`: %w", err)
		}
		found, err := seal.Read(c)
		if err != nil {
			return env.NodeError(n, err)
		}
		if b := found.Barrier; b != nil && b.Move != nil && b.Move.FromRun == c.RunID {
			r.interrupted[c.RunID] = b.Move
		}
		if found.Owner != nil { // until it has been scanned, it is no cleaner than it was
			r.nodes[i].RunID = found.Owner.RunID
		}
	}
	if err := r.s.Seals.WriteAll(r.nodes, r.nodes); err != nil {
		return err
	}
	for _, n := range r.nodes.Live() {
		if err := r.s.Barrier.FenceOtherGenerations(r.s.Conns.Opened(n), deadline); err != nil {
			return env.NodeError(n, err)
		}
	}
	return nil
}

// finish writes in the seals that every node is clean and no move is under way, and then lets the directory serve.
func (r *rebuilder) finish() error {
	for i, n := range r.nodes {
		if !n.Live() {
			continue
		}
		r.nodes[i].RunID = r.s.Conns.Opened(n).RunID
	}
	if err := r.s.Seals.WriteAll(r.nodes, r.nodes); err != nil {
		return err
	}
	r.s.Seals.DeleteLegacy(r.nodes)
	return r.s.EndRebuild(r.nodes)
}

// recordAll gives each unit to a node that has it. A node with keys of another's unit is then scanned again, to merge them.
func (r *rebuilder) recordAll(readers map[uint32]*node.Conn) error {
	rescan := map[uint32]bool{}
	w := bulk.NewWriter(r.s.Ctx, r.keys, r.s.CacheKeys, func(batch []bulk.Entry) error {
		swaps := make([]store.Swap, len(batch))
		for i, e := range batch {
			swaps[i] = store.Swap{Unit: e.Unit, New: store.Entry{Node: e.Node}}
		}
		err := r.s.Swap(swaps)
		for _, swap := range swaps {
			if !swap.Done && swap.Found.Node != swap.New.Node {
				rescan[swap.New.Node] = true
			}
		}
		r.s.Reached(env.Scanned)
		return err
	})
	if err := w.Finish(r.scanInTurns(readers, w)); err != nil {
		return err
	}
	for id := range rescan {
		n, _ := r.nodes.ByID(id)
		if err := keyspace.Scan(readers[id], func(keys []string) error { return r.recordOrMerge(n, keys) }); err != nil {
			return env.NodeError(n, err)
		}
	}
	return nil
}

// scanInTurns takes a page from each node in turn, so that groups found on several are shared out evenly.
func (r *rebuilder) scanInTurns(readers map[uint32]*node.Conn, w *bulk.Writer) error {
	cursors := map[uint32]*keyspace.Cursor{}
	for id, c := range readers {
		cursors[id] = &keyspace.Cursor{Conn: c, Prefetch: true}
	}
	for logged := time.Now(); len(cursors) > 0; {
		for id, c := range cursors {
			keys, err := c.Next()
			if err == nil {
				err = w.Add(r.s.UnitsOf(keys), id)
			}
			if err != nil {
				n, _ := r.nodes.ByID(id)
				return env.NodeError(n, err)
			}
			r.scanned += int64(len(keys))
			if c.Done() {
				delete(cursors, id)
			}
		}
		if time.Since(logged) > time.Second {
			r.s.Logger.Info("rebuilding", "scanned", r.scanned, "of", r.keys)
			logged = time.Now()
		}
	}
	return nil
}

// recordOrMerge gives a node the units of these keys, and merges those that another node has already.
func (r *rebuilder) recordOrMerge(n store.Node, keys []string) error {
	swaps := make([]store.Swap, len(keys))
	for i, u := range r.s.UnitsOf(keys) {
		swaps[i] = store.Swap{Unit: u, New: store.Entry{Node: n.ID}}
	}
	if err := r.s.Swap(swaps); err != nil {
		return err
	}
	misplaced := map[uint32][]string{}
	for i, swap := range swaps {
		if !swap.Done && swap.Found.Node != n.ID {
			misplaced[swap.Found.Node] = append(misplaced[swap.Found.Node], keys[i])
		}
	}
	for id, keys := range misplaced {
		if owner, live := r.s.Nodes().ByID(id); live { // or else it is in conflict already, with a node since dropped
			if err := r.merge(n, owner, keys); err != nil {
				return err
			}
		}
	}
	return nil
}

// merge hands keys to their owner. If one has two values, and an interrupted move had copied it from one node to the other,
// the original wins: nobody has written since, so they differ only in an encoding, as a module's type may. Any other is a conflict.
func (r *rebuilder) merge(n, owner store.Node, keys []string) error {
	from, src, err := r.s.PermitNow(n)
	if err != nil {
		return err
	}
	differing, err := from.MergeInto(owner, keys)
	if err != nil {
		return err
	}
	to, dst, err := r.s.PermitNow(owner)
	if err != nil {
		return err
	}
	var conflicts []string
	for _, key := range differing {
		switch {
		case r.wasMoving(key, dst, src):
			err = from.Quarantine(report.Kept, []string{key})
		case r.wasMoving(key, src, dst):
			if err = to.Quarantine(report.Kept, []string{key}); err == nil {
				_, err = from.MergeInto(owner, []string{key})
			}
		default:
			conflicts = append(conflicts, key)
		}
		if err != nil {
			return err
		}
	}
	var marks []store.Swap
	for i, u := range r.s.UnitsOf(conflicts) {
		r.s.Logger.Error("a key has two values, and answers with an error until `ideaproxy resolve` picks one",
			"key", printable.Key(conflicts[i]), "node", owner.Name, "other", n.Name)
		marks = append(marks, store.Swap{Unit: u, Old: store.Entry{Node: owner.ID}, New: store.Entry{Node: owner.ID, Mark: store.Conflicted}})
	}
	return r.s.Swap(marks)
}

func (r *rebuilder) wasMoving(key string, from, to *node.Conn) bool {
	u, _ := r.s.UnitOf(key)
	move := r.interrupted[from.RunID]
	return move != nil && move.ToRun == to.RunID && slices.Contains(move.List(), u)
}

// discoverNodes adds to the topology what the nodes have stored of it, and then asks the nodes so found.
// A rebuild may be started by a proxy that missed a change, or that knows only a stale config.
func discoverNodes(s *protocol.Session) error {
	up := s.Reachable(s.Ctx, s.Nodes().Live())
	for _, n := range up {
		if _, err := s.Conns.Get(n); err != nil {
			return err
		}
	}
	nodes := s.Nodes()
	var learnt bool
	var incomplete error
	for _, n := range up {
		stored, err := readStored(s, n, s.Conns.Opened(n))
		if err != nil {
			return env.NodeError(n, err)
		}
		incomplete = cmp.Or(incomplete, env.NodeError(n, stored.checkComplete(s.Nodes(), s.Identity.DB)))
		if stored.trusted {
			var more bool
			nodes, more = nodes.Merge(withoutRenamed(s, stored.nodes))
			learnt = learnt || more
		}
	}
	if !learnt {
		return incomplete
	}
	s.Logger.Info("the nodes remember a later topology", "nodes", len(nodes.Live()))
	if err := s.SetNodes(nodes); err != nil {
		return err
	}
	return discoverNodes(s)
}

// storedTopology is what one node knows of a topology.
type storedTopology struct {
	nodes    store.Topology
	trusted  bool // it was this pool's node at this address, so the other addresses are this pool's too
	outdated int  // the revision of a topology that the node deleted when it could not store a later one, or -1
}

func readStored(s *protocol.Session, n store.Node, c *node.Conn) (storedTopology, error) {
	none := storedTopology{outdated: -1}
	found, err := seal.Read(c)
	if err != nil {
		return none, err
	}
	owner := found.Owner
	if owner == nil {
		legacy, err := s.Seals.ReadLegacy(c)
		return storedTopology{nodes: legacy.Nodes, trusted: legacy.Addr == n.Addr, outdated: -1}, err
	}
	nodes, err := seal.ReadTopology(c)
	if err != nil {
		return none, err
	}
	ours := owner.Pool == s.Identity.Pool
	if !ours { // a pool that was renamed has keys here, and a server that is being reused has none
		if load, err := c.Load(); err != nil || load.Keys == 0 {
			return none, err
		}
	}
	switch {
	case nodes == nil:
		return storedTopology{outdated: owner.Revision}, nil
	case nodes.Ring() != "" && seal.Revision(nodes) == 0: // until an adoption starts, the config may be corrected
		return none, nil
	}
	return storedTopology{nodes: nodes, trusted: ours && (owner.Addr == n.Addr || owner.RunID == c.RunID), outdated: -1}, nil
}

// checkComplete fails if a node knows that the known topology lacks nodes, but cannot lead to them.
// The addresses that a copy of a node has stored may be another pool's, and are not followed.
func (t storedTopology) checkComplete(known store.Topology, db int) error {
	advice := fmt.Sprintf("or to do without the missing keys run FUNCTION DELETE %s on each node", seal.OwnerLibrary(db))
	if t.outdated >= seal.Revision(known) {
		return fmt.Errorf("%w with word that a node was added or moved while it was full; list that node in the config, %s", seal.ErrNotOurs, advice)
	}
	live := t.nodes.Live()
	if t.trusted || len(live) <= len(known) {
		return nil
	}
	for _, n := range live {
		if _, listed := known.Named(n.Name); !listed {
			return fmt.Errorf("%w as one of %d nodes, and the config lacks node %q; list it, %s", seal.ErrNotOurs, len(live), n.Name, advice)
		}
	}
	return nil
}

// withoutRenamed leaves out the nodes that the config now lists under another name.
func withoutRenamed(s *protocol.Session, stored store.Topology) store.Topology {
	return slices.DeleteFunc(slices.Clone(stored), func(old store.Node) bool {
		if _, known := s.Nodes().Named(old.Name); known || !old.Live() {
			return false
		}
		return slices.ContainsFunc(s.Nodes().Live(), func(n store.Node) bool {
			_, known := stored.Named(n.Name)
			c := s.Conns.Opened(n)
			return !known && (n.Addr == old.Addr || c != nil && c.RunID == old.RunID)
		})
	})
}
