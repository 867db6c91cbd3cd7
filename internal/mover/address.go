package mover

import (
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// A node's old server may live on after its address has changed, and a proxy
// that has not heard may still be writing there. So the change has two steps:
// the node is closed while the old server is fenced, and then opened at the new one.

// changeAddress takes the node's record with its new address.
func (t *tenure) changeAddress(n store.Node) error {
	old, _ := t.lease.Nodes.Named(n.Name)
	n.FormerAddr = old.Addr
	// The directory comes first: a seal that ran ahead of it would have a rebuild switch servers unannounced.
	seq, err := t.lease.Apply(t.ctx, store.Update{Nodes: t.lease.Nodes.With(n), Barrier: []uint32{n.ID}})
	if err != nil {
		return err
	}
	if err := t.awaitProxies(seq, nil); err != nil { // so that commands in flight may finish
		return err
	}
	return t.leaveFormerAddresses()
}

// leaveFormerAddresses finishes any change of address, whichever mover began it.
func (t *tenure) leaveFormerAddresses() error {
	if !Relocating(t.lease.Nodes) {
		return nil
	}
	nodes := slices.Clone(t.lease.Nodes)
	var former store.Topology
	for i, n := range nodes {
		if n.FormerAddr != "" {
			n.Addr = n.FormerAddr
			former = append(former, n)
			nodes[i].FormerAddr = ""
		}
	}
	// An old server that lives on is told too, for a config that still lists it.
	t.spread(nodes, slices.Concat(t.fenceFormer(former), nodes.Live()))
	return t.announce(store.Update{Nodes: nodes})
}

// fenceFormer kills the proxies' connections at old addresses, and returns those that still have our seal.
// One that does not answer is most likely dead, which is why the address was changed.
func (t *tenure) fenceFormer(former store.Topology) (sealed store.Topology) {
	owners := make([]*seal.Owner, len(former))
	errs := t.visit(t.ctx, former, func(i int, c *node.Conn) error {
		err := c.Fence(func(name node.Name) bool { return name.Role == node.Data && t.Omit != OmitFormerFence })
		if err == nil {
			s, _ := seal.Read(c)
			owners[i] = s.Owner
		}
		return err
	})
	for i, n := range former {
		if errs[i] != nil {
			t.Logger.Warn("a node's old server could not be fenced; make sure that it stays down", "addr", n.Addr, "cause", errs[i])
		} else if o := owners[i]; o != nil && o.Generation == t.store.Generation() && o.Node == n.Name {
			sealed = append(sealed, n)
		}
	}
	return sealed
}

// Relocating reports whether a change of address is unfinished.
func Relocating(nodes store.Topology) bool {
	return slices.ContainsFunc(nodes, func(n store.Node) bool { return n.FormerAddr != "" })
}
