package route

import (
	"context"
	"errors"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
)

const (
	maxGathers = 10          // for one command, which should need one
	gatherHold = time.Second // the longest that other movers wait for a gathered command to be sent
)

var (
	refuseGatherOff = hold.Refuse("CROSSSLOT the keys are on different nodes and gather is off; give them one hash tag")
	refuseOnRing    = hold.Refuse("CROSSSLOT the ring puts the keys on different nodes; give them one hash tag")
	refuseInGroups  = hold.Refuse("CROSSSLOT the keys are on different nodes, and only unit_bits of 64, or of 16 to 20 once the groups are dealt, let them be gathered; give them one hash tag")
)

// gathers has the mover bring commands' keys together, and keep them so until each command is sent.
type gathers struct {
	backends *backend.Set
	byClient map[*client.Client]*gather
}

// gather is the state of one command.
type gather struct {
	tries int
	sent  chan struct{} // while the mover waits for the command to be sent
}

// release lets the mover go.
func (g *gather) release() {
	if g.sent != nil {
		close(g.sent)
		g.sent = nil
	}
}

// EndGather lets the mover go, if it has gathered for a command that stays at the front of its client's input after being sent.
func (r *Router) EndGather(c *client.Client) {
	if g := r.gathers.byClient[c]; g != nil {
		g.release()
		g.tries = 0
	}
}

func (s *gathers) of(c *client.Client) *gather {
	g := s.byClient[c]
	if g == nil {
		g = &gather{}
		s.byClient[c] = g
		c.Defer(func() {
			g.release()
			delete(s.byClient, c)
		})
	}
	return g
}

func (s *gathers) start(c *client.Client, keys [][]byte, prefer *backend.Conn) *hold.Reason {
	g := s.of(c)
	g.release()
	g.tries++
	switch p := s.backends.Pool(); {
	case s.backends.View().Ring != nil:
		return refuseOnRing
	case p.Config.NoGather:
		return refuseGatherOff
	case p.Naming.Bits < 64 && s.backends.View().Table == nil:
		return refuseInGroups
	case g.tries > maxGathers:
		return hold.Refuse("TRYAGAIN the keys keep being moved apart")
	}
	request := mover.GatherRequest{Keys: command.Strings(keys), Then: func() { g.awaitSending(c) }}
	if prefer != nil {
		request.Prefer = prefer.Node().ID
	}
	return c.Await(func(ctx context.Context, p *pool.Pool) client.Outcome {
		ctx, cancel := context.WithTimeout(ctx, client.MaxMoveWait)
		defer cancel()
		err := p.Gather(ctx, request)
		if err == nil {
			return nil // awaitSending has resumed the client
		}
		h := hold.Refuse("ERR cannot bring the keys together: " + err.Error())
		if apart, ok := errors.AsType[mover.GatherRefusal](err); ok {
			h = hold.Refuse("CROSSSLOT " + string(apart))
		}
		return func() *hold.Reason { return h }
	})
}

// awaitSending runs off the loop, while the mover keeps the keys together.
func (g *gather) awaitSending(c *client.Client) {
	sent := make(chan struct{})
	c.ResumeWith(func() *hold.Reason {
		g.sent = sent
		if c.Closed() {
			g.release()
		}
		return nil
	})
	select {
	case <-sent:
	case <-time.After(gatherHold):
	}
}
