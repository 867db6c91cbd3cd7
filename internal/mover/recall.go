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
		remembered, here, err := t.remembered(n, t.conns[n.Addr])
		if err != nil {
			return onNode(n, err)
		}
		if !here {
			doubt = cmp.Or(doubt, onNode(n, t.checkCopy(remembered)))
			continue
		}
		var more bool
		nodes, more = nodes.Merge(t.withoutRenamed(remembered))
		learnt = learnt || more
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

// remembered returns the topology that a node keeps for this pool, and whether it got that at this address.
func (t *tenure) remembered(n store.Node, c *node.Conn) (_ store.Topology, here bool, _ error) {
	s, err := seal.Read(c)
	switch {
	case err != nil:
		return nil, false, err
	case s.Owner == nil:
		found, err := t.readNote(c)
		return found.Nodes, found.Addr == n.Addr, err
	case s.Owner.Pool != t.Identity.Pool:
		return nil, false, nil
	}
	nodes, err := seal.ReadTopology(c)
	if nodes.Ring() != "" && seal.Revision(nodes) == 0 { // until an adoption starts, the config may be corrected
		return nil, false, err
	}
	return nodes, s.Owner.Addr == n.Addr || s.Owner.RunID == c.RunID, err
}

// checkCopy takes the topology of a node that was copied from another address. Its addresses
// may be another pool's, and are not followed. But it still tells how many nodes have keys.
func (t *tenure) checkCopy(remembered store.Topology) error {
	live := remembered.Live()
	for _, n := range live {
		if _, known := t.lease.Nodes.Named(n.Name); !known && len(live) > len(t.lease.Nodes) {
			return fmt.Errorf("%w as one of %d nodes, and the config lacks node %q; list it, or to do without its keys run FUNCTION DELETE %s on each node",
				seal.ErrNotOurs, len(live), n.Name, seal.OwnerLibrary(t.Identity.DB))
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
