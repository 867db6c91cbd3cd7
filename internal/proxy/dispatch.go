package proxy

import (
	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/catalog"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/proxy/reply"
	"github.com/ideaproxy/ideaproxy/internal/proxy/route"
	"github.com/ideaproxy/ideaproxy/internal/proxy/transaction"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

var refuseStranger = hold.Refuse("NOAUTH Authentication required.")

// dispatcher applies the rules that hold for every command, and gives each to its family.
type dispatcher struct {
	families
	backends     *backend.Set
	router       *route.Router
	counters     *stats.Counters
	catalog      *catalog.Catalog
	transactions *transaction.Family

	cmd client.Command // reused from one command to the next
}

// trim drops cmd, which points into buffers and may be as long as the largest command.
func (d *dispatcher) trim() { d.cmd = client.Command{} }

// Serve dispatches a client's commands, in order, until one cannot go.
func (d *dispatcher) Serve(c *client.Client) {
	for cmd := &d.cmd; c.Next(cmd); c.Advance() {
		if cmd.Fresh {
			d.router.Prefetch(c)
		}
		inFlight, hits := c.Replies.InFlight(), d.counters.CacheHits
		h := c.TakeFailure()
		if h == nil {
			h = d.dispatch(c, cmd)
		}
		switch {
		case h == nil:
			due := d.counters.Keys.Due()
			if due || c.Size() >= reply.Large || cmd.Values > 0 && c.ExpectsLarge() {
				d.sample(c, cmd, due, inFlight)
			}
		case c.Wait(h):
			d.counters.CacheHits = hits // its keys will be routed again
			return
		default:
			if h.Kind != hold.Refused {
				d.counters.ForwardError++
			}
			c.ReplyError(d.transactions.Abort(c, cmd, h.Error))
		}
	}
}

// dispatch is a client.Handler for every command.
func (d *dispatcher) dispatch(c *client.Client, cmd *client.Command) *hold.Reason {
	if len(cmd.Args) == 0 { // an empty request gets no reply
		cmd.Spec = nil
		return nil
	}
	spec := d.catalog.Lookup(cmd.Args)
	cmd.Spec = spec
	c.CountAs(spec)
	if spec == nil {
		return d.catalog.Learn(c, cmd)
	}
	if spec.Kind != command.Keyed || !spec.ArityOK(len(cmd.Args)) { // most commands are spared the call
		if h := d.catalog.Check(c, cmd); h != nil {
			return h
		}
	}
	cmd.Values = spec.Values(cmd.Args)
	switch {
	case !c.LoggedIn && !spec.IsOneOf("auth", "hello", "quit", "reset"):
		return refuseStranger
	case c.OnlySubscribes() && spec.Kind != command.Subscribe && !spec.IsOneOf("ping", "quit", "reset"):
		return hold.Refuse("ERR Can't execute '" + spec.Name + "': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context")
	case c.InMulti && !spec.IsOneOf("multi", "exec", "discard", "watch", "quit", "reset"):
		return d.transactions.Queue(c, cmd)
	}
	c.LastCommand = spec
	if handler := d.handlers[spec.Kind]; handler != nil {
		return handler(c, cmd)
	}
	return hold.Unsupported(spec.Name)
}

// sample shows the sampler a command that has just been dispatched, when the client had so many in flight.
func (d *dispatcher) sample(c *client.Client, cmd *client.Command, due bool, inFlight int) {
	sampler := &d.counters.Keys
	var keys [][]byte
	if cmd.Spec != nil {
		keys = cmd.Keys()
	}
	if due {
		sampler.Count(keys)
	}
	if len(keys) != 1 { // or there is no telling whose the bytes are
		return
	}
	if slot := c.Replies.Last(); slot != nil && c.Replies.InFlight() > inFlight {
		slot.Sample = sampler.Begin(keys[0], len(cmd.Frame))
	} else if c.Size() >= reply.Large { // it was queued in a transaction
		sampler.Weigh(sampler.Begin(keys[0], c.Size()), 0, c.Now())
	}
}

// Forget frees whatever is kept for a client that has gone.
func (d *dispatcher) Forget(c *client.Client) {
	d.backends.Discard(&c.Replies)
	d.reset(c)
}
