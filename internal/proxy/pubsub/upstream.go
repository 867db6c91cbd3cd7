package pubsub

import (
	"bytes"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// feedGrace is how long a node that has left the pool is still listened to.
const feedGrace = 2 * time.Second

// upstream is a subscribed connection, or feed, to every node, for one subscriber or a few. So a message
// is heard wherever it is published: by any proxy, in a script or a transaction, or in the middle of a drain.
type upstream struct {
	loop     *event.Loop
	backends *backend.Set
	feeds    map[string]*feed // by address
	topics   map[topic]map[*subscriber]bool
	members  map[*subscriber]bool
	emptied  time.Duration // when a member last left
	syncing  int           // calls of sync that wait for the nodes
}

type feed struct {
	*backend.Conn
	wanted     time.Duration // when the view last had its node
	subscribed uint64        // the position at which its socket has all the upstream's topics
}

func newUpstream(loop *event.Loop, backends *backend.Set) *upstream {
	return &upstream{loop: loop, backends: backends, feeds: map[string]*feed{}, topics: map[topic]map[*subscriber]bool{}, members: map[*subscriber]bool{}}
}

// connect dials the view's nodes, and reports whether it hears every one that is up, and at least one.
func (u *upstream) connect() bool {
	all, some := true, false
	for _, n := range u.backends.View().Nodes {
		f := u.feeds[n.Addr]
		if f == nil {
			f = &feed{Conn: u.backends.NewFeed(u)}
			u.feeds[n.Addr] = f
		}
		f.SetNode(n)
		f.wanted = u.loop.Now
		if n.Link.Err() == nil {
			f.Connect()
			all = all && f.IsOpen()
			some = some || f.IsOpen()
		}
	}
	return all && some
}

func (u *upstream) hears(n *pool.Node) bool {
	f := u.feeds[n.Addr]
	return !u.HasTopics() || f != nil && f.IsOpen() && f.HasAnswered(f.subscribed)
}

func (u *upstream) HasTopics() bool { return len(u.topics) > 0 }

// Connected subscribes a feed's new socket.
func (u *upstream) Connected(conn *backend.Conn, sameServer bool) {
	// Messages may have been missed. Clients learn of that as they would from Redis, by being closed.
	for s := range u.members {
		if sameServer && len(s.topics) > 0 {
			s.client.Replies.Overrun()
		}
	}
	conn.Match(resp.RESP3, false) // only RESP3 tells messages from replies
	for t := range u.topics {
		conn.Do(func(reply []byte) {
			if refused(conn, reply) {
				u.closeSubscribers(t)
			}
		}, string(t.form)+"subscribe", t.name)
	}
	conn.Do(nil, "PING")
	u.feeds[conn.Node().Addr].subscribed = conn.Sent()
}

// Message passes a published message on to the subscribers of its topic.
func (u *upstream) Message(push []byte) {
	v, _ := resp.Decode(push)
	if len(v.Elems) < 3 {
		return
	}
	t := topic{form(strings.TrimSuffix(string(v.Elems[0].Text), "message")), string(v.Elems[1].Text)}
	for s := range u.topics[t] {
		s.deliver(t, push)
	}
}

// refused tells a node's own error from that of a lost connection, which Connected makes up for.
func refused(conn *backend.Conn, reply []byte) bool { return conn.IsOpen() && resp.IsError(reply) }

// closeSubscribers closes the clients that count on a topic which a node will not give.
func (u *upstream) closeSubscribers(t topic) {
	for s := range u.topics[t] {
		if s.joining == nil || !s.joining.added[t] {
			s.client.Replies.Overrun()
		}
	}
}

func (u *upstream) join(t topic, s *subscriber) {
	if u.topics[t] == nil {
		u.topics[t] = map[*subscriber]bool{}
	}
	u.topics[t][s] = true
}

func (u *upstream) leave(t topic, s *subscriber) {
	delete(u.topics[t], s)
	if len(u.topics[t]) > 0 {
		return
	}
	delete(u.topics, t)
	for _, f := range u.feeds {
		if f.IsOpen() {
			f.Do(nil, string(t.form)+"unsubscribe", t.name) // if it is refused, the messages go to no one
		}
	}
}

func (u *upstream) remove(s *subscriber) {
	delete(u.members, s)
	u.emptied = u.loop.Now
}

// subscribe subscribes every feed. Once the nodes that are up have answered, it calls done with an error of theirs, or nil.
func (u *upstream) subscribe(of form, names []string, done func(refusal []byte)) {
	frame := resp.AppendCommand(nil, append([]string{string(of) + "subscribe"}, names...)...)
	var refusal []byte
	answered := false
	for _, f := range u.feeds {
		if !f.IsOpen() {
			continue
		}
		f.Send(frame, backend.Recipient{Skip: len(names) - 1, Func: func(reply []byte) { // each name is confirmed
			switch {
			case !refused(f.Conn, reply):
			case !answered:
				refusal = bytes.Clone(reply)
			case refusal == nil: // by a node that was down, and not waited for
				for _, name := range names {
					u.closeSubscribers(topic{of, name})
				}
			}
		}})
	}
	u.sync(func() {
		answered = true
		done(refusal)
	})
}

// sync calls done once the nodes have acted on all that they were told, and all that they sent before has been heard.
// A nil upstream has nothing to wait for.
func (u *upstream) sync(done func()) {
	if u == nil {
		done()
		return
	}
	u.syncing++
	left := 1 // so that it cannot end before every PING is sent
	step := func([]byte) {
		left--
		if left == 0 {
			u.syncing--
			done()
		}
	}
	for _, f := range u.feeds {
		if f.IsOpen() && f.Node().Link.Err() == nil {
			left++
			f.Do(step, "PING")
		}
	}
	step(nil)
}

// tick times out, redials and closes feeds. It reports whether the upstream is finished with.
func (u *upstream) tick() (idle bool) {
	idle = len(u.members) == 0 && u.loop.Now-u.emptied > backend.IdleTimeout
	if !idle {
		u.connect()
	}
	for addr, f := range u.feeds {
		timeout := u.backends.Pool().Patience
		if u.syncing == 0 && f.HasAnswered(f.subscribed) { // a node that is only paused then loses no subscriber
			timeout = 0
		}
		f.Expire(timeout)
		if idle || u.loop.Now-f.wanted > feedGrace {
			f.Close()
			delete(u.feeds, addr)
		}
	}
	return idle
}
