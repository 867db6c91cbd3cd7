package rebuild

import (
	"context"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/check"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// merger deals, in one session, with keys that are on a node which their entry does not name.
type merger struct {
	m *protocol.Manager
	s *protocol.Session
}

// Settle merges the copies of some plain keys, which clients are waiting for, ahead of the scan. It needs every node.
func Settle(ctx context.Context, m *protocol.Manager, keys []string) error {
	return m.Hold(ctx, func(s *protocol.Session) error {
		if s.Ready() || len(s.Nodes().AtStage(store.Missing)) > 0 {
			return nil
		}
		for _, n := range slices.Concat(s.Nodes().AtStage(store.Trusted, store.Scanned), s.Nodes().AtStage(store.Doubtful)) {
			if err := (merger{m, s}).mergeFrom(n, keys); err != nil {
				return err
			}
		}
		units := s.UnitsOf(keys)
		entries, err := s.Peek(s.Ctx, units)
		if err != nil {
			return err
		}
		var merged []store.Swap
		for i, e := range entries {
			if e.Mark == store.Unmerged {
				merged = append(merged, store.Swap{Unit: units[i], Old: e, New: store.Entry{Node: e.Node, Pinned: e.Pinned}})
			}
		}
		return s.Swap(merged)
	})
}

// misplaced is some keys of one node, with their entries, which all name one other node.
type misplaced struct {
	keys    []string
	entries map[store.Unit]store.Entry
}

func (p *misplaced) add(key string, u store.Unit, e store.Entry) {
	if p.entries == nil {
		p.entries = map[store.Unit]store.Entry{}
	}
	p.keys = append(p.keys, key)
	p.entries[u] = e
}

// mergeFrom takes keys that a node may have, and leaves it only those of its own units, and those in conflict.
func (g merger) mergeFrom(n store.Node, keys []string) error {
	if err := g.s.RecoverOrPark(); err != nil { // a gather may have left copies of its own
		return err
	}
	from, c, err := g.s.PermitNow(n)
	if err != nil {
		return err
	}
	n = from.Node()
	if c.RunID != n.RunID {
		return restarted(g.s.Ctx, g.s.Env, n)
	}
	held, _, err := keyspace.Partition(c, keys)
	if err != nil {
		return env.NodeError(n, err)
	}
	entries, err := g.entriesOf(n, held)
	if err != nil {
		return err
	}
	served, unserved := map[uint32]*misplaced{}, map[uint32]*misplaced{}
	for i, u := range g.s.UnitsOf(held) {
		e := entries[i]
		owner, live := g.s.Nodes().ByID(e.Node) // one in conflict may name a node since dropped
		if !live || owner.ID == n.ID || e.Mark == store.Moving {
			continue
		}
		byOwner := unserved
		if e.Mark == 0 && (owner.Rebuild.Stage != store.Doubtful || g.s.Grouped()) {
			byOwner = served
		}
		if byOwner[owner.ID] == nil {
			byOwner[owner.ID] = &misplaced{}
		}
		byOwner[owner.ID].add(held[i], u, e)
	}
	for id, p := range served {
		owner, _ := g.s.Nodes().ByID(id)
		if n.Rebuild.Stage == store.Doubtful { // to merge would bring back what a client has deleted
			err = check.SetAside(g.m, g.s, from, owner, p.keys)
		} else if err = g.stopServing(n, owner, p); err == nil {
			err = g.merge(from, owner, p)
		}
		if err != nil {
			return err
		}
	}
	for id, p := range unserved {
		owner, _ := g.s.Nodes().ByID(id)
		if err := g.merge(from, owner, p); err != nil {
			return err
		}
	}
	return nil
}

// entriesOf returns the entries of a node's keys. It gives the node, as Unmerged, the units that no live node has.
func (g merger) entriesOf(n store.Node, keys []string) ([]store.Entry, error) {
	units := g.s.UnitsOf(keys)
	entries, err := g.s.Peek(g.s.Ctx, units)
	if err != nil {
		return nil, err
	}
	var claims []store.Swap
	for i, e := range entries {
		if _, live := g.s.Nodes().ByID(e.Node); !live && (e.Mark == 0 || e.Mark == store.Unmerged) {
			claims = append(claims, store.Swap{Unit: units[i], Old: e, New: store.Entry{Node: n.ID, Mark: store.Unmerged}})
		}
	}
	if len(claims) == 0 {
		return entries, nil
	}
	if err := g.s.Swap(claims); err != nil {
		return nil, err
	}
	return g.s.Peek(g.s.Ctx, units)
}

// stopServing marks units that two trusted nodes both have keys of. Only a write behind the proxies' backs leads to that.
func (g merger) stopServing(n, owner store.Node, p *misplaced) error {
	var marks []store.Swap
	for u, e := range p.entries {
		p.entries[u] = store.Entry{Node: e.Node, Pinned: e.Pinned, Mark: store.Unmerged}
		marks = append(marks, store.Swap{Unit: u, Old: e, New: p.entries[u]})
	}
	if err := g.noteDuplicates(false, n, owner); err != nil {
		return err
	}
	if err := g.s.Barrier.Notify(marks); err != nil {
		return err
	}
	return g.s.Barrier.Announce(g.s.Nodes(), n.ID, owner.ID)
}

// noteDuplicates tells the topology and the seals, so that another rebuild would doubt the nodes.
func (g merger) noteDuplicates(conflicts bool, holders ...store.Node) error {
	nodes := g.s.Nodes()
	for i, n := range holders {
		n, _ = nodes.ByID(n.ID)
		n.Duplicates = true
		n.Rebuild.Conflicts = n.Rebuild.Conflicts || conflicts
		nodes = nodes.With(n)
		holders[i] = n
	}
	if slices.Equal(nodes, g.s.Nodes()) {
		return nil
	}
	g.s.Seals.Publish(nodes, holders)
	return g.s.SetNodes(nodes)
}

// keepSoleCopies gives a node the Unmerged plain keys that their owner lacks, and takes them out of p. The owner may have no room for them.
func (g merger) keepSoleCopies(n store.Node, owner *node.Conn, p *misplaced) error {
	if g.s.Grouped() && owner.CheckWrites() == nil { // each would take an override
		return nil
	}
	both, err := keyspace.Exist(owner, p.keys)
	if err != nil {
		return err
	}
	var swaps []store.Swap
	var rest []string
	for i, key := range p.keys {
		u, plain := g.s.UnitOf(key)
		if e := p.entries[u]; plain && e.Mark == store.Unmerged && !both[i] {
			swaps = append(swaps, store.Swap{Unit: u, Old: e, New: store.Entry{Node: n.ID, Pinned: e.Pinned, Mark: store.Unmerged}})
		} else {
			rest = append(rest, key)
		}
	}
	p.keys = rest
	return g.s.Swap(swaps)
}

// merge hands keys to their owner, while nobody is served them. If one has two values, and an interrupted move had copied it from
// the node, the original wins: nobody has written since, so they differ only in an encoding, as a module's type may. Any other is a conflict.
func (g merger) merge(from protocol.Permit, owner store.Node, p *misplaced) error {
	n := from.Node()
	to, dst, err := g.s.PermitNow(owner)
	if err != nil {
		return err
	}
	if dst.RunID != owner.RunID {
		return restarted(g.s.Ctx, g.s.Env, owner)
	}
	if err := g.keepSoleCopies(n, dst, p); err != nil || len(p.keys) == 0 {
		return err
	}
	differing, err := from.MergeInto(owner, p.keys)
	if err != nil {
		return err
	}
	var originals []string
	var marks []store.Swap
	for i, u := range g.s.UnitsOf(differing) {
		e := p.entries[u]
		if e.Mark == store.Unmerged && e.Arg == uint64(n.ID) {
			originals = append(originals, differing[i])
			continue
		}
		g.s.Logger.Error("a key has two values, and answers with an error until `ideaproxy resolve` picks one",
			"key", printable.Key(differing[i]), "node", owner.Name, "other", n.Name)
		marks = append(marks, store.Swap{Unit: u, Old: e, New: store.Entry{Node: owner.ID, Mark: store.Conflicted}})
	}
	if len(originals) > 0 {
		if err := to.Quarantine(report.Kept, originals); err != nil {
			return err
		}
		if _, err := from.MergeInto(owner, originals); err != nil {
			return err
		}
	}
	if len(marks) == 0 {
		return nil
	}
	if err := g.noteDuplicates(true, n, owner); err != nil {
		return err
	}
	return g.s.Swap(marks)
}
