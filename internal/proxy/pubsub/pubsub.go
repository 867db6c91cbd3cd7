// Package pubsub serves SUBSCRIBE and its kin. It owns each client's subscriptions, and the connections that
// listen to the nodes for them. It must not send on a connection that carries other commands: PUBLISH is just forwarded.
package pubsub

import (
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
)

const (
	maxTopics = 100_000 // of one client
	maxFeeds  = 1024    // connections of one loop's upstreams, unless a single upstream needs more
)

// Family serves one loop.
type Family struct {
	loop        *event.Loop
	backends    *backend.Set
	subscribers map[*client.Client]*subscriber
	upstreams   []*upstream
}

// New returns the family of one loop.
func New(loop *event.Loop, backends *backend.Set) *Family {
	return &Family{loop: loop, backends: backends, subscribers: map[*client.Client]*subscriber{}}
}

// Serve runs any of the six commands that subscribe or unsubscribe.
func (f *Family) Serve(c *client.Client, cmd *client.Command) *hold.Reason {
	if c.Replies.InFlight() > 0 {
		return hold.ForReplies
	}
	s := f.subscribers[c]
	if s == nil {
		s = &subscriber{client: c, topics: map[topic]bool{}}
		f.subscribers[c] = s
	}
	prefix, leaving := strings.CutSuffix(strings.TrimSuffix(cmd.Spec.Name, "subscribe"), "un")
	names := command.Strings(cmd.Args[1:])
	if !leaving {
		return f.subscribe(s, form(prefix), names)
	}
	slot := c.Expect()
	c.Replies.RunAlone()
	// First what was published before, then the change, and only then the word that it is made.
	s.upstream.sync(func() {
		u := s.upstream
		confirmations := s.unsubscribe(form(prefix), names)
		u.sync(func() { slot.Fill(confirmations) })
	})
	return nil
}

func (f *Family) subscribe(s *subscriber, of form, names []string) *hold.Reason {
	if len(s.topics)+len(names) > maxTopics {
		return hold.Refuse("ERR a client may have at most 100000 subscriptions")
	}
	if s.upstream == nil {
		s.upstream = f.chooseUpstream()
		s.upstream.members[s] = true
	}
	if !s.upstream.connect() {
		return hold.ForPool("ERR cannot subscribe: the nodes do not answer")
	}
	confirmations := s.subscribe(of, names)
	slot := s.client.Expect()
	s.client.Replies.RunAlone()
	// The nodes get the command whole, even if the upstream has its topics, so that each takes or refuses all of it.
	s.upstream.subscribe(of, names, func(refusal []byte) {
		if refusal == nil {
			s.finishJoining(slot, confirmations)
			return
		}
		u := s.upstream
		for t := range s.joining.added {
			s.unsubscribe(of, []string{t.name})
		}
		u.sync(func() { s.finishJoining(slot, refusal) })
	})
	return nil
}

// chooseUpstream gives a subscriber one to itself while there are enough, which makes the nodes' counts of receivers true.
func (f *Family) chooseUpstream() *upstream {
	var best *upstream
	for _, u := range f.upstreams {
		if best == nil || len(u.members) < len(best.members) {
			best = u
		}
	}
	if best == nil || len(best.members) > 0 && (len(f.upstreams)+1)*max(len(f.backends.View().Nodes), 1) <= maxFeeds {
		best = newUpstream(f.loop, f.backends)
		f.upstreams = append(f.upstreams, best)
	}
	return best
}

// Reset ends all of a client's subscriptions, without a word to it.
func (f *Family) Reset(c *client.Client) {
	if s := f.subscribers[c]; s != nil {
		for _, of := range []form{channels, patterns, shardChannels} {
			s.unsubscribe(of, nil)
		}
		delete(f.subscribers, c)
	}
}

// Tick follows the view's nodes, and closes the upstreams that have gone idle.
func (f *Family) Tick() { f.upstreams = slices.DeleteFunc(f.upstreams, (*upstream).tick) }

// Changed holds a barrier until every subscriber hears its nodes. A key that moves to a new node may be published to at once.
func (f *Family) Changed(change *pool.Change) (passed func() bool) {
	var waiting []*backend.Conn
	for _, id := range change.Barrier {
		if conn := f.backends.Of(id); conn != nil {
			waiting = append(waiting, conn)
		}
	}
	return func() bool {
		waiting = slices.DeleteFunc(waiting, func(conn *backend.Conn) bool { return conn.Retired() || f.hears(conn.Node()) })
		return len(waiting) == 0
	}
}

// hears reports whether every upstream is subscribed on a node, or cannot be.
func (f *Family) hears(n *pool.Node) bool {
	return n.Link.Err() != nil || !slices.ContainsFunc(f.upstreams, func(u *upstream) bool { return !u.hears(n) })
}

// Close closes every feed.
func (f *Family) Close() {
	for _, u := range f.upstreams {
		for _, feed := range u.feeds {
			feed.Close()
		}
	}
}
