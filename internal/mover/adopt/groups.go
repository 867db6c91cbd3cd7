package adopt

import (
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/store"
)

// intoGroups reports whether the adoption ends in a table of groups. That puts every key where the ring does, so none is recorded.
func (a *adoption) intoGroups() bool { return a.m.Naming.Bits <= group.MaxBits }

// ringTable returns the table that takes over from the nodes' ring.
func ringTable(nodes store.Topology, naming store.Naming) (*group.Table, error) {
	distribution, hash, _ := strings.Cut(nodes.Ring(), " ")
	ring := group.RingSpec{Distribution: distribution, Hash: hash, HashTag: []byte(naming.HashTag)}
	var ids []uint32
	for _, n := range nodes {
		ring.Names = append(ring.Names, []byte(n.Name))
		ring.Weights = append(ring.Weights, n.Weight)
		ids = append(ids, n.ID)
	}
	cut, err := group.NewRingCut(naming.Bits, ring)
	if err != nil {
		return nil, err
	}
	return group.OnRing(cut, ids), nil
}

// endInGroups stores the table with a topology that has no ring. The seals come first: a rebuild that
// found the ring ended and no cut would make another, and move most of the keys to suit it.
func endInGroups(s *protocol.Session, next store.Topology) error {
	table, err := ringTable(s.Nodes(), s.Naming)
	if err != nil {
		return err
	}
	if err := s.Seals.AsOf(table, func() error { return s.Seals.WriteAll(next, next) }); err != nil {
		return err
	}
	return s.SetTable(table, next)
}
