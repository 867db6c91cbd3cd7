package route

import (
	"context"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
)

func mayRefuse(conn *backend.Conn) bool { return conn != nil && conn.Node().Link.MayRefuse() }

// rehome holds a write back, once, while those of its units that are empty are freed from nodes that take
// no new keys. It returns nil if the write should go now. conns has each key's connection, or one for them all.
func (r *Router) rehome(c *client.Client, keys [][]byte, conns ...*backend.Conn) *hold.Reason {
	if c.HasAsked() || r.gathers.byClient[c] != nil { // the mover may be waiting for this very command
		return nil
	}
	view := r.backends.View()
	var byNode map[*pool.Node][]string
	for i, key := range keys {
		conn := conns[i%len(conns)]
		if !mayRefuse(conn) || !view.CanRehome(conn.Node()) {
			continue
		}
		if byNode == nil {
			byNode = map[*pool.Node][]string{}
		}
		byNode[conn.Node()] = append(byNode[conn.Node()], string(key))
	}
	if byNode == nil {
		return nil
	}
	return askToRehome(c, byNode)
}

func askToRehome(c *client.Client, byNode map[*pool.Node][]string) *hold.Reason {
	return c.AskOnce(func(ctx context.Context, p *pool.Pool) client.Outcome {
		p.Rehome(ctx, byNode)
		return client.Retry
	})
}
