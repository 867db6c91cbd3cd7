// Package route finds the node of a command's keys, for one event loop. It owns the loop's questions to the
// directory, and its requests for gathers. It must not know what a command does, beyond what the command table says.
package route

import (
	"bytes"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/stats"
	"github.com/ideaproxy/ideaproxy/store"
)

var (
	holdForAnyNode  = hold.ForPool("ERR no node is available; see `ideaproxy status`")
	holdForOpenNode = hold.ForPool("ERR no node can take new keys; see `ideaproxy status`")
	holdForView     = hold.ForPool("TRYAGAIN the key is on a node that this proxy does not know yet")
	refuseReserved  = hold.Refuse("ERR keys that start with " + store.KeyPrefix + " are reserved for the directory")
	refuseConflict  = hold.Refuse("ERR the key has different values on two nodes; see `ideaproxy check`")
)

// Router returns shared connections. They are right only for a command that is sent before its handler returns.
type Router struct {
	backends *backend.Set
	counters *stats.Counters
	lookups  lookups
	gathers  gathers
	rotation int // into the view's nodes

	// Reused from one command to the next.
	units []store.Unit
	conns []*backend.Conn
}

// New starts a router. It calls serve for each client whose look-up has been answered.
func New(loop *event.Loop, backends *backend.Set, counters *stats.Counters, serve func(*client.Client)) *Router {
	r := &Router{backends: backends, counters: counters, gathers: gathers{backends, map[*client.Client]*gather{}}}
	r.lookups.start(loop, backends, serve)
	return r
}

// Flush sends the look-ups of this turn.
func (r *Router) Flush() { r.lookups.send() }

// Trim drops the scratch space, which points into buffers and may be as long as the largest command.
func (r *Router) Trim() {
	r.units, r.conns = nil, nil
	r.lookups.members = nil
	r.lookups.ahead = client.Command{}
}

// Close ends the goroutines that wait on the directory.
func (r *Router) Close() { close(r.lookups.out) }

// Together returns the connection to the one node of some keys, and has them gathered if they have several.
// prefer, if not nil, is the node to gather on. The connection is nil for an absent unit, unless claim is set.
// Several units are always claimed: one that was absent a moment ago could be written elsewhere before the command runs.
func (r *Router) Together(c *client.Client, keys [][]byte, claim bool, prefer *backend.Conn) (*backend.Conn, *hold.Reason) {
	return r.together(c, keys, use{claim: claim}, prefer)
}

// NodeFor is Together for a command that is sent at once and does not block. If it only reads, it need not wait for a long move.
func (r *Router) NodeFor(c *client.Client, keys [][]byte, spec *command.Spec) (*backend.Conn, *hold.Reason) {
	return r.together(c, keys, useBy(spec), nil)
}

// use is what a command does with its keys.
type use struct {
	claim    bool // it may create them
	readOnly bool
}

func useBy(spec *command.Spec) use { return use{claim: spec.Creates, readOnly: spec.ReadOnly()} }

func (r *Router) together(c *client.Client, keys [][]byte, how use, prefer *backend.Conn) (*backend.Conn, *hold.Reason) {
	var target *backend.Conn
	var first store.Unit
	absent, several, apart := false, false, false
	view := r.backends.View()
	for i, key := range keys {
		u, _ := view.Unit(key)
		if isReserved(key) {
			return nil, refuseReserved
		} else if i > 0 && u == first {
			continue
		}
		conn, h := r.locate(c, key, u, how)
		if h != nil {
			return nil, r.askIfMissed(h, c, keys, need{claim: how.claim, together: true})
		}
		if i == 0 {
			target, first = conn, u
		}
		absent = absent || conn == nil
		several = several || u != first
		apart = apart || conn != target
	}
	switch {
	case absent && (how.claim || several):
		return nil, r.unplaced()
	case apart:
		return nil, r.gathers.start(c, keys, prefer)
	case how.claim && mayRefuse(target):
		if h := r.rehome(c, keys, target); h != nil {
			return nil, h
		}
	}
	return target, nil
}

// Each returns the connection to each key's node, or nil for one that is absent, unless the command may create it.
// The slice lasts until the next call.
func (r *Router) Each(c *client.Client, keys [][]byte, spec *command.Spec) ([]*backend.Conn, *hold.Reason) {
	how := useBy(spec)
	view := r.backends.View()
	units, conns := r.units[:0], r.conns[:0]
	for _, key := range keys {
		u, _ := view.Unit(key)
		units = append(units, u)
	}
	r.units = units
	if view.Table == nil {
		view.Warm(units)
	}
	for i, key := range keys {
		conn, h := r.locate(c, key, units[i], how)
		switch {
		case isReserved(key):
			return nil, refuseReserved
		case h != nil:
			return nil, r.askIfMissed(h, c, keys, need{claim: how.claim})
		case conn == nil && how.claim:
			return nil, r.unplaced()
		}
		conns = append(conns, conn)
	}
	r.conns = conns
	if how.claim && slices.ContainsFunc(conns, mayRefuse) {
		if h := r.rehome(c, keys, conns...); h != nil {
			return nil, h
		}
	}
	return conns, nil
}

// unplaced says why a unit that was to be claimed has no entry.
func (r *Router) unplaced() *hold.Reason {
	if r.backends.View().AwaitsGroups() {
		return hold.ForDirectory(pool.ErrTagWaits)
	}
	return holdForOpenNode
}

func isReserved(key []byte) bool { return bytes.HasPrefix(key, []byte(store.KeyPrefix)) }

func (r *Router) askIfMissed(h *hold.Reason, c *client.Client, keys [][]byte, n need) *hold.Reason {
	if h == hold.ForLookup {
		r.lookups.ask(c, keys, n)
	}
	return h
}

// locate returns the connection to the node of a key's unit, or nil if the unit is absent.
func (r *Router) locate(c *client.Client, key []byte, u store.Unit, how use) (*backend.Conn, *hold.Reason) {
	view := r.backends.View()
	if view.Table != nil {
		return r.locateInTable(view, u, how.readOnly)
	}
	if view.Ring != nil && !view.Recording && view.Ready {
		return r.backends.Of(view.Ring.Locate(key)), nil
	}
	// Answers come before the cache, so that one pipeline sees one truth about a unit.
	answers := r.lookups.answersFor(c)
	if answers != nil {
		if entry, ok := answers.Answer(view, u); ok {
			if err := answers.Unknown(u); err != nil {
				return nil, hold.ForDirectory(err)
			}
			// Until the adoption ends, a key with no entry may be one that it has not reached.
			if entry.Node == 0 && view.Ring != nil && !how.claim {
				entry.Node = view.Ring.Locate(key)
			}
			return r.follow(entry, how.readOnly)
		}
	}
	if conn := r.backends.Cached(u); conn != nil {
		r.counters.CacheHits++
		return conn, nil
	}
	switch {
	case !view.Ready:
		return nil, hold.ForDirectory(r.backends.Pool().Problem())
	case answers != nil && answers.Err != nil:
		return nil, hold.ForDirectory(answers.Err)
	}
	return nil, hold.ForLookup
}

// follow is locate for an entry that the directory has just given.
func (r *Router) follow(e store.Entry, readOnly bool) (*backend.Conn, *hold.Reason) {
	conn := r.backends.Of(e.Node)
	switch {
	case e.Mark == store.Conflicted:
		return nil, refuseConflict
	case e.Mark == store.Moving:
		return r.followMoving(e, readOnly)
	case conn == nil && e.Node != 0:
		return nil, holdForView
	case conn == nil:
		return nil, r.connectedToPool()
	}
	return conn, nil
}

// connectedToPool says why "absent" cannot be believed, or is nil. A proxy that is
// connected to no node would not notice if another directory took them all over.
func (r *Router) connectedToPool() *hold.Reason {
	why := holdForAnyNode
	for _, n := range r.backends.View().Nodes {
		conn := r.backends.Of(n.ID)
		var h *hold.Reason
		if err := n.Link.Err(); err != nil && !node.IsReply(err) { // an idle connection may be dead and still open
			h = hold.NodeDown(n.Name, err)
		} else if conn.IsOpen() {
			return nil
		} else {
			h = conn.Usable()
		}
		if why == holdForAnyNode || h.Kind == hold.Pool { // a dial under way is worth the wait
			why = h
		}
	}
	return why
}

// Known names a key's node if the cache, a table or a ring has it, and else returns "".
func (r *Router) Known(key []byte) string {
	view := r.backends.View()
	u, _ := view.Unit(key)
	conn := r.backends.Cached(u)
	if view.Table != nil {
		conn = r.backends.Of(view.Table.Entry(u).Node)
	} else if conn == nil && view.Ring != nil {
		conn = r.backends.Of(view.Ring.Locate(key))
	}
	if conn == nil {
		return ""
	}
	return conn.Node().Name
}

// Units returns the unit of each key.
func (r *Router) Units(keys [][]byte) []store.Unit {
	units := make([]store.Unit, len(keys))
	for i, key := range keys {
		units[i], _ = r.backends.View().Unit(key)
	}
	return units
}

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
