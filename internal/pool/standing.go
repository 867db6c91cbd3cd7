package pool

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool/link"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// standing proves, without the directory, that this proxy may use a new connection to a node.
//
// A mover fences only a proxy that has not acknowledged some position, and first writes that position in every seal
// that it can. So a seal which is no further than the last acknowledgement shows that movers still wait for this proxy.
type standing struct {
	vetter *vetter
	view   *View
	node   *Node
	acked  uint64
}

// standing reports false if no seal could prove it.
func (p *Pool) standing(l *Layout, k *link.Link) (standing, bool) {
	v := p.View()
	n := v.named[k.Name()]
	acked, registered := p.barriers.acknowledged(v.Store)
	disputed := slices.ContainsFunc(v.Nodes, func(n *Node) bool { return n.seal.Load().verdict == seal.Taken })
	known := n != nil && n.Link == k && n.FormerAddr == "" && !v.missing(n)
	return standing{p.vetter, v, n, acked}, known && registered && !disputed && v.Ready && v.Generation == l.Generation && v.format == store.Guarded
}

// shownBy reports whether the node's own seal is proof.
func (s standing) shownBy(c *node.Conn) bool { return s.witnessed(s.node, c) }

// witnessed reports whether a node would have been told of a fence, and has not been. A restart may have taken
// its seal back to an older one, and no mover can write to a node that takes no writes. A full one has its barrier deleted.
func (s standing) witnessed(n *Node, c *node.Conn) bool {
	if c.RunID != n.RunID {
		return false
	}
	found, err := seal.Read(c)
	if err != nil {
		return false
	}
	if verdict, _ := s.vetter.judge(s.view, n, found, c.RunID); !verdict.Vouches() || !found.Within(s.view.Generation, s.acked) {
		return false
	}
	refusal := c.CheckWrites()
	return refusal == nil || node.HasCode(refusal, "OOM")
}

// shownByOthers is for a node that cannot be its own witness. Its seal must say nothing against the proxy, and every other node's be proof.
func (s standing) shownByOthers(ctx context.Context, c *node.Conn) bool {
	found, err := seal.Read(c)
	if err != nil || len(s.view.Nodes) == 1 || found.Position(s.view.Generation) > s.acked {
		return false
	}
	if verdict, _ := s.vetter.judge(s.view, s.node, found, c.RunID); !verdict.Vouches() && verdict != seal.Missing {
		return false
	}
	var asking errgroup.Group
	asking.SetLimit(32)
	proofs := make([]bool, len(s.view.Nodes))
	for i, n := range s.view.Nodes {
		proofs[i] = n == s.node
		if n == s.node || n.Link.Err() != nil {
			continue
		}
		asking.Go(func() error {
			return n.Link.Call(ctx, func(c *node.Conn) error {
				if err := c.Ping(); err != nil { // so that a connection which died while idle is replaced
					return err
				}
				proofs[i] = s.witnessed(n, c)
				return nil
			})
		})
	}
	return asking.Wait() == nil && !slices.Contains(proofs, false)
}
