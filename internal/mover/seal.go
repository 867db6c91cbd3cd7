package mover

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// judge reads a node's seal, and returns what it says of this directory.
func (m *Mover) judge(c *node.Conn, n store.Node, nodes store.Topology) (seal.Seal, seal.Verdict, error) {
	s, err := seal.Read(c)
	if err != nil {
		return s, seal.Missing, err
	}
	expected := seal.Expected{Pool: m.Identity.Pool, Generation: m.store.Generation(), Topology: nodes}
	verdict, err := expected.Judge(s, n, c.RunID)
	return s, verdict, err
}

// checkSeal fails if the server on a new connection is not this mover's to change.
func (t *tenure) checkSeal(n store.Node, c *node.Conn) error {
	record, _ := t.lease.Nodes.Named(n.Name)
	if !t.lease.Ready || !record.Live() || record.Addr != n.Addr {
		return t.checkTakeover(c)
	}
	s, verdict, err := t.judge(c, record, t.lease.Nodes)
	if verdict == seal.Restored {
		return s.Owner.RefuseInUse(c)
	}
	return err
}

// checkTakeover fails if a server that is about to be sealed is in use by another owner.
func (t *tenure) checkTakeover(c *node.Conn) error {
	owners, err := seal.Owners(c)
	if err != nil {
		return err
	}
	for _, o := range owners {
		// A directory serves a pool's name in one database only, so this one's would shut the other out.
		rival := o.DB == t.Identity.DB || o.Pool == t.Identity.Pool && o.Directory == t.Identity.Directory
		if rival && !t.succeeds(o) {
			if err := o.RefuseInUse(c); err != nil {
				return err
			}
		}
	}
	return nil
}

// succeeds reports whether a seal is this generation's, or of one that the same directory has lost.
// The proxies of a lost generation are fenced, since a stalled one would hold up all the others.
func (t *tenure) succeeds(o *seal.Owner) bool {
	return o.Generation == t.store.Generation() || o.Identity == t.Identity || slices.Contains(t.Former, o.Generation)
}

// seal writes a node's seal. If the node refuses, as a full one does, it
// makes the seal that is there harmless, and returns that as the node's OldSeal.
func (t *tenure) seal(n store.Node, topology store.Topology) (oldSeal string, refusal, err error) {
	c, err := t.conn(n)
	if err != nil {
		return "", nil, err
	}
	owner := seal.Owner{Identity: t.Identity, Generation: t.store.Generation(), Node: n.Name, Addr: n.Addr, RunID: n.RunID}
	written := seal.Write(c, owner, topology)
	if !node.IsReply(written) {
		return "", nil, onNode(n, written)
	}
	refusal = onNode(n, fmt.Errorf("its seal cannot be written: %w", written))
	oldSeal, err = t.disarm(n, c, topology)
	if err != nil {
		return "", nil, fmt.Errorf("%w, nor can the one that it has be removed: %w", refusal, err)
	}
	return oldSeal, refusal, nil
}

// disarm deletes what would mislead in a seal that cannot be rewritten. A full node allows that.
func (t *tenure) disarm(n store.Node, c *node.Conn, topology store.Topology) (oldSeal string, err error) {
	s, err := seal.Read(c)
	if err != nil || s.Owner == nil {
		return seal.None, err
	}
	if !t.succeeds(s.Owner) && s.Owner.Generation != n.OldSeal { // it would go on vouching for another directory
		return seal.None, seal.RemoveOwner(c)
	}
	stored, err := seal.ReadTopology(c)
	if err != nil {
		return "", err
	}
	unlisted := func(live store.Node) bool {
		old, _ := stored.Named(live.Name)
		return !old.Live() || old.Addr != live.Addr
	}
	if slices.ContainsFunc(topology.Live(), unlisted) { // a rebuild from it would miss keys
		if err := seal.RemoveTopology(c); err != nil && !node.IsReply(err) {
			return "", err
		}
	}
	if s.Owner.Generation == t.store.Generation() {
		return "", nil
	}
	return s.Owner.Generation, nil
}

// sealAll seals some live nodes of a topology, and records in it those that refuse.
func (t *tenure) sealAll(nodes, on store.Topology) error {
	for i, n := range nodes {
		if _, wanted := on.ByID(n.ID); !wanted || !n.Live() {
			continue
		}
		oldSeal, refusal, err := t.seal(n, nodes)
		if err != nil {
			return err
		}
		if refusal != nil {
			t.Logger.Warn("a node is left with the seal that it has", "node", n.Name, "cause", refusal)
		}
		nodes[i].OldSeal = oldSeal
	}
	return nil
}

// spread stores a topology on the given nodes, as far as they allow. One that misses it is resealed later.
func (t *tenure) spread(topology, on store.Topology) {
	if !t.lease.Ready { // the rebuild will
		return
	}
	for _, n := range t.reachable(on) {
		var refusal, err error
		if t.lease.Format == store.Unguarded {
			err = t.writeNote(n, topology)
		} else {
			_, refusal, err = t.seal(n, topology)
		}
		if err != nil || refusal != nil {
			t.Logger.Warn("could not store the topology on a node", "node", n.Name, "cause", cmp.Or(err, refusal))
		}
	}
}

// advance notes a log position, and the journal's move if there is one, in a node's seal.
func (t *tenure) advance(n store.Node, seq uint64, move *seal.Move) error {
	if t.lease.Format == store.Unguarded { // older proxies may share the pool, and would not keep it true
		return nil
	}
	c, err := t.conn(n)
	if err != nil {
		return err
	}
	if err := seal.Advance(c, seal.Barrier{Generation: t.store.Generation(), Position: seq, Move: move}); err != nil {
		return onNode(n, fmt.Errorf("its seal cannot be written: %w", err))
	}
	return nil
}
