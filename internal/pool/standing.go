package pool

import (
	"context"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool/link"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// witnesses is how many other nodes are asked at once for one to bear a node's seal out.
const witnesses = 3

// standing proves, without the directory, that this proxy may use a new connection to a node.
//
// A mover fences only a proxy that has not acknowledged some position, and first writes that position in every seal that it can.
// A rebuild likewise seals before it fences. So seals that are no further than the last acknowledgement show that neither has happened.
type standing struct {
	vetter *vetter
	view   *View
	node   *Node
	acked  uint64
}

// testimony is what one node's seal says of a proxy's standing.
type testimony int

const (
	cannotTell testimony = iota // it is unread or missing, or a restart may have set it back
	unfenced
	behind
)

// standing reports false if no seal could prove it.
func (p *Pool) standing(l *Layout, k *link.Link) (standing, bool) {
	v := p.View()
	n := v.named[k.Name()]
	acked, registered := p.barriers.acknowledged(v.Store)
	disputed := slices.ContainsFunc(v.Nodes, func(n *Node) bool { return n.seal.Load().verdict == seal.Taken })
	if n == nil || n.Link != k || n.FormerAddr != "" || !v.Ready {
		return standing{}, false
	}
	if v.Table != nil { // every barrier finds its connections, so it need only have seen the position
		return standing{p.vetter, v, n, v.Seq}, v.Detached() || !disputed && !v.missing(n)
	}
	return standing{p.vetter, v, n, acked}, registered && !disputed && !v.missing(n) && v.Generation == l.Generation && v.format == store.Guarded
}

// shownQuickly reports whether the node's own seal is proof. Another must agree, since a node that took no writes has missed the word.
func (s standing) shownQuickly(ctx context.Context, c *node.Conn) bool {
	if own, _ := s.hear(s.node, c); own != unfenced {
		return false
	}
	if len(s.view.Nodes) == 1 {
		refusal := c.CheckWrites()
		return refusal == nil || node.HasCode(refusal, "OOM")
	}
	others := slices.DeleteFunc(s.others(), func(n *Node) bool { return !n.Clean() && (!s.view.Detached() || n.Link.Err() != nil) })
	others = others[:min(len(others), witnesses)]
	answers := s.ask(ctx, others)
	for range others {
		if said := <-answers; said != cannotTell {
			return said == unfenced
		}
	}
	return false
}

// shownByOthers is for a node that cannot tell. Every other node's seal must be proof, since a key may have moved to any.
func (s standing) shownByOthers(ctx context.Context, c *node.Conn) bool {
	others := s.others()
	if own, err := s.hear(s.node, c); err != nil || own == behind || len(others) == 0 {
		return false
	}
	answers := s.ask(ctx, others)
	for range others {
		if <-answers != unfenced {
			return false
		}
	}
	return true
}

func (s standing) others() []*Node {
	return slices.DeleteFunc(slices.Clone(s.view.Nodes), func(n *Node) bool { return n == s.node })
}

// ask returns a channel that gets each node's testimony as it comes.
func (s standing) ask(ctx context.Context, nodes []*Node) <-chan testimony {
	answers := make(chan testimony, len(nodes))
	for _, n := range nodes {
		go func() {
			said := cannotTell
			if n.Link.Err() == nil && (s.view.Detached() || !s.view.missing(n)) {
				_ = n.Link.Call(ctx, func(c *node.Conn) (err error) {
					said, err = s.hear(n, c)
					return err
				})
			}
			answers <- said
		}()
	}
	return answers
}

func (s standing) hear(n *Node, c *node.Conn) (testimony, error) {
	found, err := seal.Read(c)
	if err != nil {
		return cannotTell, err
	}
	if s.view.Detached() {
		return s.view.hearDetached(s.vetter.Config.Name, n, found, c.RunID), nil
	}
	verdict, _ := s.vetter.judge(s.view, n, found, c.RunID)
	switch {
	case !verdict.Vouches() && verdict != seal.Missing, found.Position(s.view.Generation) > s.acked:
		return behind, nil
	case found.Barrier != nil && found.Barrier.Generation != s.view.Generation && n.OldSeal == "":
		return behind, nil
	case verdict.Vouches() && c.RunID == n.RunID && found.Within(s.view.Generation, s.acked):
		return unfenced, nil
	}
	return cannotTell, nil
}
