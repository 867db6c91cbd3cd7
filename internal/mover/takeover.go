package mover

import (
	"fmt"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// takeOver makes every node this generation's, and returns the topology to rebuild from. Each is sealed
// before it is fenced: so a proxy of another generation either is found, or reads the seal when it dials.
func (t *tenure) takeOver(deadline time.Time) (store.Topology, error) {
	if err := t.leaveFormerAddresses(); err != nil {
		return nil, err
	}
	nodes := slices.Clone(t.lease.Nodes)
	t.interrupted = map[string]*seal.Move{}
	for i, n := range nodes {
		if !n.Live() {
			continue
		}
		c, err := t.conn(n)
		if err != nil {
			return nil, fmt.Errorf("the rebuild needs every node; drop one that is gone for good with `ideaproxy node drain --force`: %w", err)
		}
		s, err := seal.Read(c)
		if err != nil {
			return nil, onNode(n, err)
		}
		if s.Barrier != nil && s.Barrier.Move != nil && s.Barrier.Move.FromRun == c.RunID {
			t.interrupted[c.RunID] = s.Barrier.Move
		}
		if s.Owner != nil { // until it has been scanned, it is no cleaner than it was
			nodes[i].RunID = s.Owner.RunID
		}
	}
	if err := t.sealAll(nodes, nodes); err != nil {
		return nil, err
	}
	for _, n := range nodes.Live() {
		if err := t.fenceOthers(t.conns[n.Addr], deadline); err != nil {
			return nil, onNode(n, err)
		}
	}
	return nodes, nil
}

// fenceOthers kills the connections of other generations. Running proxies
// close theirs when their commands are done, so it gives them until the deadline.
func (t *tenure) fenceOthers(c *node.Conn, deadline time.Time) error {
	for start := time.Now(); !t.NoFence; {
		peers, err := c.Peers()
		if err != nil {
			return err
		}
		var ids []int64
		for _, p := range peers {
			if t.excludes(p) {
				ids = append(ids, p.ID)
			}
		}
		if len(ids) == 0 || !time.Now().Before(deadline) {
			return c.Kill(ids...)
		}
		if err := sleep(t.ctx, backoff(start)); err != nil {
			return err
		}
	}
	return nil
}

func (t *tenure) excludes(p node.Peer) bool {
	if p.DB != t.Identity.DB || p.Role == node.Control || p.Generation == t.store.Generation() {
		return false
	}
	// A proxy with no directory may serve the same ring beside us.
	return p.Generation != "" || p.Pool == t.Identity.Pool && t.lease.Nodes.Ring() == ""
}

// vouchAll ends a rebuild in the seals: every node is clean, and no move is under way.
func (t *tenure) vouchAll(nodes store.Topology) error {
	for i, n := range nodes {
		if !n.Live() {
			continue
		}
		nodes[i].RunID = t.conns[n.Addr].RunID
		if err := t.advance(n, 0, nil); err != nil && !node.IsReply(err) {
			return err
		}
	}
	if err := t.sealAll(nodes, nodes); err != nil {
		return err
	}
	t.deleteNotes(nodes)
	return nil
}
