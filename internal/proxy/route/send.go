package route

import (
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/store"
)

// Send forwards a command whole, and has the node's reply go to the client.
func Send(c *client.Client, cmd *client.Command, conn *backend.Conn) *hold.Reason {
	if h := conn.Usable(); h != nil {
		return h
	}
	conn.Match(c.Protocol, c.NoTouch)
	conn.Send(cmd.Frame, backend.Recipient{Slot: c.ExpectValues(cmd.Values)})
	return nil
}

// Home returns the first clean node, and a draining one only if it must. Commands
// without keys go there, so that published messages have one order.
func (r *Router) Home() (*backend.Conn, *hold.Reason) {
	view := r.backends.View()
	var draining *backend.Conn
	for _, n := range view.Nodes {
		if n.Clean() && n.State == store.Active {
			return r.backends.Of(n.ID), nil
		} else if n.Clean() && draining == nil {
			draining = r.backends.Of(n.ID)
		}
	}
	switch {
	case draining != nil:
		return draining, nil
	case !view.Ready:
		return nil, hold.ForDirectory(r.backends.Pool().Problem())
	}
	return nil, holdForAnyNode
}

// SendHome is Send to Home.
func (r *Router) SendHome(c *client.Client, cmd *client.Command) *hold.Reason {
	conn, h := r.Home()
	if h != nil {
		return h
	}
	return Send(c, cmd, conn)
}

// Any takes in turn the nodes that are connected and take new keys. If none does, it is Home.
func (r *Router) Any() (*backend.Conn, *hold.Reason) {
	nodes := r.backends.View().Nodes
	for range nodes {
		r.rotation = (r.rotation + 1) % len(nodes)
		if conn := r.backends.Of(nodes[r.rotation].ID); conn.IsOpen() && conn.Node().Open() {
			return conn, nil
		}
	}
	return r.Home()
}
