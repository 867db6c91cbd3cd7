package proxy

import (
	"context"
	"errors"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	maxGathers = 10          // for one command, which should need one
	gatherHold = time.Second // the longest that other movers wait for a gathered command to be sent
)

var (
	holdForAnyNode   = &hold{untilPatience, "ERR no node is available; see `ideaproxy status`"}
	holdForGatherOff = refuse("CROSSSLOT the keys are on different nodes and gather is off; give them one hash tag")
	holdForRing      = refuse("CROSSSLOT the ring puts the keys on different nodes; give them one hash tag")
	holdForGroups    = refuse("CROSSSLOT the keys are on different nodes, and with unit_bits under 64 they cannot be gathered; give them one hash tag")
)

// route returns the one backend of l.keys. It is nil for an absent unit, unless
// claim is set. Several units are always claimed: one that was absent a moment
// ago could be written elsewhere before the command runs.
func (l *loop) route(c *client, claim bool, prefer *backend) (*backend, *hold) {
	l.need = need{claim: claim, together: true}
	if c.command.Kind == command.Script {
		l.pool.NoteScriptKeys(l.keys)
	}
	var target *backend
	var first store.Unit
	absent, apart := false, false
	for i, key := range l.keys {
		u, _ := l.pool.Naming.Unit(key)
		if isReserved(key) {
			return nil, holdForReserved
		} else if i > 0 && u == first {
			continue
		}
		b, h := l.locate(c, key, u)
		if h != nil {
			return nil, h
		}
		if i == 0 {
			target, first = b, u
		}
		claim, absent, apart = claim || u != first, absent || b == nil, apart || b != target
	}
	switch {
	case absent && claim:
		return nil, holdForOpen
	case apart:
		return nil, l.gather(c, prefer)
	}
	return target, nil
}

// gather has the mover bring l.keys together, and keep them so until the command is sent.
func (l *loop) gather(c *client, prefer *backend) *hold {
	c.endGather()
	switch c.gathers++; {
	case l.view.Ring != nil:
		return holdForRing
	case l.pool.Config.NoGather:
		return holdForGatherOff
	case l.pool.Naming.Bits < 64:
		return holdForGroups
	case c.gathers > maxGathers:
		return refuse("TRYAGAIN the keys keep being moved apart")
	}
	sent := make(chan struct{})
	g := mover.Gather{Keys: texts(l.keys), Then: func() {
		l.resume(c, func() *hold { c.gathered = sent; return nil })
		select {
		case <-sent:
		case <-time.After(gatherHold):
		}
	}}
	if prefer != nil {
		g.Prefer = prefer.node.ID
	}
	return l.await(c, func(ctx context.Context, p *pool.Pool) func() *hold {
		ctx, cancel := context.WithTimeout(ctx, maxMoveWait)
		defer cancel()
		err := p.Gather(ctx, g)
		if err == nil {
			return nil
		}
		h := refuse("ERR cannot bring the keys together: " + err.Error())
		if apart, ok := errors.AsType[mover.Apart](err); ok {
			h = refuse("CROSSSLOT " + string(apart))
		}
		return func() *hold { return h }
	})
}

func (c *client) endGather() {
	if c.gathered != nil {
		close(c.gathered)
		c.gathered = nil
	}
}

func texts(args [][]byte) []string {
	out := make([]string, len(args))
	for i, arg := range args {
		out[i] = string(arg)
	}
	return out
}

func (l *loop) forwardTo(c *client, b *backend) *hold {
	h := l.usable(b)
	if h == nil {
		l.speak(b, c.resp3)
		r := l.expect(c)
		l.charge(r, l.values)
		l.send(b, r, l.cmd.Frame)
	}
	return h
}

// forwardAnywhere takes the nodes in turn.
func (l *loop) forwardAnywhere(c *client) *hold {
	nodes := l.view.Nodes
	for range nodes {
		l.anyNode = (l.anyNode + 1) % len(nodes)
		if b := l.backendOf(nodes[l.anyNode].ID); b.open && b.node.Open() {
			return l.forwardTo(c, b)
		}
	}
	return l.forwardHome(c)
}

func (l *loop) forwardHome(c *client) *hold {
	b, h := l.home()
	if h != nil {
		return h
	}
	return l.forwardTo(c, b)
}

// home is the first clean node, and a draining one only if it must be. Commands
// without keys go there, so that published messages have one order.
func (l *loop) home() (*backend, *hold) {
	var draining *backend
	for _, n := range l.view.Nodes {
		if n.Clean() && n.State == store.Active {
			return l.backendOf(n.ID), nil
		} else if n.Clean() && draining == nil {
			draining = l.backendOf(n.ID)
		}
	}
	switch {
	case draining != nil:
		return draining, nil
	case !l.view.Ready:
		return nil, directoryHold(l.pool.Problem())
	}
	return nil, holdForAnyNode
}
