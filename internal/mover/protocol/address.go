package protocol

import (
	"cmp"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// ChangeAddress takes a node's record with its new address. The old server may live on, and a proxy that has not
// heard may still be writing there. So the node is first closed while the old server is fenced, and then opened at the new one.
func (s *Session) ChangeAddress(n store.Node) error {
	old, _ := s.Nodes().Named(n.Name)
	n.FormerAddr = old.Addr
	// The directory comes before the seals, or a rebuild could switch to the new server while proxies still use the old.
	position, err := s.apply(store.Update{Nodes: s.Nodes().With(n), Barrier: []uint32{n.ID}})
	if err != nil {
		return err
	}
	if err := s.Barrier.awaitOrFence(position, nil); err != nil { // so that commands in flight may finish
		return err
	}
	return s.FinishAddressChanges()
}

// ChangingAddress reports whether a change of address is unfinished.
func ChangingAddress(nodes store.Topology) bool {
	return slices.ContainsFunc(nodes, func(n store.Node) bool { return n.FormerAddr != "" })
}

// FinishAddressChanges fences the old servers and opens the nodes, whichever mover closed them.
func (s *Session) FinishAddressChanges() error {
	if !ChangingAddress(s.Nodes()) {
		return nil
	}
	nodes := slices.Clone(s.Nodes())
	var former store.Topology
	for i, n := range nodes {
		if n.FormerAddr != "" {
			n.Addr = n.FormerAddr
			former = append(former, n)
			nodes[i].FormerAddr = ""
		}
	}
	// An old server that lives on gets the topology too, so that a config which still lists it leads to the new one.
	s.Seals.Publish(nodes, slices.Concat(s.Barrier.fenceFormer(former), nodes.Live()))
	if s.Table() != nil { // a proxy without the directory may have read the old topology from the seals meanwhile
		s.Barrier.fenceFormer(former)
	}
	return s.Barrier.Announce(nodes)
}

// fenceFormer kills the proxies' connections at old addresses, and returns those that still have our seal.
// One that does not answer is most likely dead, which is why the address was changed.
func (b *Barrier) fenceFormer(former store.Topology) (sealed store.Topology) {
	seals := make([]seal.Seal, len(former))
	errs := b.env.VisitAll(b.lease.Ctx, former, func(i int, c *node.Conn) error {
		seals[i], _ = seal.Read(c)
		return nil
	})
	for i, n := range former {
		owner := seals[i].Owner
		ours := owner != nil && owner.Node == n.Name && Inherits(b.env, owner)
		if errs[i] == nil && b.env.Omit != env.OmitFormerFence {
			errs[i] = b.ShutOut(n, ours)
		}
		if errs[i] != nil {
			b.env.Logger.Warn("a node's old server could not be fenced; make sure that it stays down", "addr", n.Addr, "cause", errs[i])
		} else if ours && owner.Generation == b.env.Store.Generation() {
			sealed = append(sealed, n)
		}
	}
	return sealed
}

// ShutOut kills every proxy's connections to a server that the pool does not use now. First it has the seal, if it is ours, turn away those that dial again.
func (b *Barrier) ShutOut(n store.Node, sealed bool) error {
	var unsealed error
	if sealed {
		unsealed = b.seals.CatchUp(n)
	}
	if node.IsReply(unsealed) { // it takes no writes, and the other nodes' seals must do
		unsealed = nil
	}
	return cmp.Or(b.env.Visit(b.lease.Ctx, n, func(c *node.Conn) error {
		return c.Fence(func(name node.Name) bool { return name.Role == node.Data })
	}), unsealed)
}
