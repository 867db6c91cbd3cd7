package protocol

import (
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// In a grouped pool, every barrier that is written to a seal brings the node's holdings up to date with it. A unit
// changes node only while both seals name its move, so a seal's holdings are true of all but the units of its moves.

// holdings is what a session knows of them.
type holdings struct {
	ahead   *group.Table              // if set, they are written as of this table, which the directory does not have yet
	nodes   store.Topology            // likewise, a topology
	stored  map[*node.Conn][]uint64   // the digests of the parts that each server has
	digests map[uint32]*group.Digests // by node id; kept from one session to the next
}

// table returns the one that seals are written by, or nil if the pool is not grouped.
func (s *Seals) table() *group.Table {
	if s.holdings.ahead != nil {
		return s.holdings.ahead
	}
	return s.lease.Table()
}

// AsOf has the seals that write writes show a table that is about to be the directory's.
func (s *Seals) AsOf(t *group.Table, write func() error) error {
	s.holdings.ahead = t
	defer func() { s.holdings.ahead = nil }()
	return write()
}

// afterSwaps is AsOf for the table that some swaps will make. In other pools it just calls write.
func (s *Seals) afterSwaps(swaps []store.Swap, write func() error) error {
	t := s.lease.Table()
	if t == nil {
		return write()
	}
	return s.AsOf(t.With(t.Swap(slices.Clone(swaps), s.lease.Nodes())), write)
}

// readHoldings learns which parts a node really has, so that one which was deleted is written again.
func (s *Seals) readHoldings(c *node.Conn) (*seal.Whole, error) {
	whole, err := seal.ReadWhole(c)
	if err == nil {
		s.holdings.stored[c] = whole.Digests(s.table().Cut())
	}
	return whole, err
}

// writeBarrier writes a barrier, and in a grouped pool the parts of the node's holdings that have changed.
func (s *Seals) writeBarrier(n store.Node, c *node.Conn, b seal.Barrier) error {
	t := s.table()
	if t == nil {
		return seal.Advance(c, b)
	}
	nodes := s.holdings.nodes
	if nodes == nil {
		nodes = s.lease.Nodes()
	}
	b.Unplaced = t.HasUnplaced(nodes)
	stored, known := s.holdings.stored[c]
	if !known {
		found, err := seal.Read(c)
		if err != nil {
			return err
		}
		stored = found.Barrier.Digests()
	}
	if s.holdings.digests[n.ID] == nil {
		s.holdings.digests[n.ID] = &group.Digests{}
	}
	digests := s.holdings.digests[n.ID].Of(t, n.ID)
	parts := map[int][]byte{}
	for i, digest := range digests {
		if stored == nil || stored[i] != digest {
			parts[i] = t.Holdings(n.ID, i)
		}
	}
	delete(s.holdings.stored, c)
	written, err := seal.AdvanceWith(c, b, digests, parts)
	if written {
		s.holdings.stored[c] = slices.Clone(digests)
	}
	return err
}

// CatchUpAll is CatchUp on the live nodes, as far as they allow. It is for when every unit has just been placed, which their seals should say.
func (s *Seals) CatchUpAll() {
	for _, n := range s.env.Reachable(s.lease.Ctx, s.lease.Nodes().Live()) {
		if err := s.CatchUp(n); err != nil {
			s.env.Logger.Warn("could not bring a node's seal up to date", "node", n.Name, "cause", err)
		}
	}
}
