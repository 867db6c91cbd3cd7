package mover

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// recall adds to the topology what the nodes remember of it, and what the nodes so found do.
// A rebuild may be started by a proxy that missed a change, or that knows only a stale config.
func (t *tenure) recall() error {
	up := t.reachable(t.lease.Nodes.Live())
	for _, n := range up {
		if _, err := t.conn(n); err != nil {
			return err
		}
	}
	nodes, learnt := t.lease.Nodes, false
	var doubt error
	for _, n := range up {
		m, err := t.memoryOf(n, t.conns[n.Addr])
		if err != nil {
			return onNode(n, err)
		}
		doubt = cmp.Or(doubt, onNode(n, t.checkMemory(m)))
		if m.here {
			var more bool
			nodes, more = nodes.Merge(t.withoutRenamed(m.nodes))
			learnt = learnt || more
		}
	}
	if !learnt {
		return doubt
	}
	t.Logger.Info("the nodes remember a later topology", "nodes", len(nodes.Live()))
	if _, err := t.lease.Apply(t.ctx, store.Update{Nodes: nodes}); err != nil {
		return err
	}
	return t.recall()
}

// memory is what one node knows of a topology.
type memory struct {
	nodes store.Topology
	here  bool // it was this pool's node at this address, so the other addresses are this pool's too
	// outdated is the revision of a topology that the node deleted when it could not store a later one, or -1.
	outdated int
}

func (t *tenure) memoryOf(n store.Node, c *node.Conn) (memory, error) {
	m := memory{outdated: -1}
	s, err := seal.Read(c)
	if err != nil {
		return m, err
	}
	if s.Owner == nil {
		found, err := t.readNote(c)
		m.nodes = found.Nodes
		m.here = found.Addr == n.Addr
		return m, err
	}
	nodes, err := seal.ReadTopology(c)
	if err != nil {
		return m, err
	}
	ours := s.Owner.Pool == t.Identity.Pool
	if !ours { // a pool that was renamed has keys here, and a server that is being reused has none
		if load, err := c.Load(); err != nil || load.Keys == 0 {
			return m, err
		}
	}
	switch {
	case nodes == nil:
		m.outdated = s.Owner.Revision
	case nodes.Ring() != "" && seal.Revision(nodes) == 0: // until an adoption starts, the config may be corrected
	default:
		m.nodes = nodes
		m.here = ours && (s.Owner.Addr == n.Addr || s.Owner.RunID == c.RunID)
	}
	return m, nil
}

// checkMemory fails if a node knows that the topology lacks nodes, but cannot lead to them.
// The addresses that a copy of a node remembers may be another pool's, and are not followed.
func (t *tenure) checkMemory(m memory) error {
	cure := fmt.Sprintf("or to do without the missing keys run FUNCTION DELETE %s on each node", seal.OwnerLibrary(t.Identity.DB))
	if m.outdated >= seal.Revision(t.lease.Nodes) {
		return fmt.Errorf("%w with word that a node was added or moved while it was full; list that node in the config, %s", seal.ErrNotOurs, cure)
	}
	live := m.nodes.Live()
	if m.here || len(live) <= len(t.lease.Nodes) {
		return nil
	}
	for _, n := range live {
		if _, known := t.lease.Nodes.Named(n.Name); !known {
			return fmt.Errorf("%w as one of %d nodes, and the config lacks node %q; list it, %s", seal.ErrNotOurs, len(live), n.Name, cure)
		}
	}
	return nil
}

// withoutRenamed leaves out the nodes that the config now lists under another name.
func (t *tenure) withoutRenamed(remembered store.Topology) store.Topology {
	return slices.DeleteFunc(slices.Clone(remembered), func(old store.Node) bool {
		if _, known := t.lease.Nodes.Named(old.Name); known || !old.Live() {
			return false
		}
		return slices.ContainsFunc(t.lease.Nodes.Live(), func(n store.Node) bool {
			_, known := remembered.Named(n.Name)
			c := t.conns[n.Addr]
			return !known && (n.Addr == old.Addr || c != nil && c.RunID == old.RunID)
		})
	})
}
