package rebuild

import (
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// storedTopology is what one node knows of a topology.
type storedTopology struct {
	nodes    store.Topology
	trusted  bool // it was this pool's node at this address, so the other addresses are this pool's too
	outdated int  // the revision of a topology that the node deleted when it could not store a later one, or -1
}

func readStored(s *protocol.Session, a arrival) (storedTopology, error) {
	n, c, owner := a.node, a.conn, a.seal.Owner
	none := storedTopology{outdated: -1}
	if owner == nil {
		legacy, err := s.Seals.ReadLegacy(c)
		return storedTopology{nodes: legacy.Nodes, trusted: legacy.Addr == n.Addr, outdated: -1}, err
	}
	nodes := a.whole.Topology
	ours := owner.Pool == s.Identity.Pool
	if !ours && a.empty { // a pool that was renamed has keys here, and a server that is being reused has none
		return none, nil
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
