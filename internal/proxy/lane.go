package proxy

import (
	"bytes"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

const (
	maxFeeds = 1024 // connections of one loop's lanes, unless a single lane needs more
	// feedGrace is how long a node that has left the pool is still listened to.
	feedGrace = 2 * time.Second
)

// lane is a subscribed connection, or feed, to every node. So a message is
// heard wherever it is published: by any proxy, in a script or a transaction,
// or in the middle of a drain. A subscriber has a lane to itself while there
// are enough, which makes the nodes' counts of receivers true.
type lane struct {
	feeds   map[string]*backend // by address
	topics  map[topic]map[*client]bool
	clients map[*client]bool
	emptied time.Duration
	waiting int // rounds of replies that clients wait for
}

func (l *loop) enterLane(c *client) *lane {
	var best *lane
	for _, lane := range l.lanes {
		if best == nil || len(lane.clients) < len(best.clients) {
			best = lane
		}
	}
	if best == nil || len(best.clients) > 0 && (len(l.lanes)+1)*max(len(l.view.Nodes), 1) <= maxFeeds {
		best = &lane{feeds: map[string]*backend{}, topics: map[topic]map[*client]bool{}, clients: map[*client]bool{}}
		l.lanes = append(l.lanes, best)
	}
	best.clients[c] = true
	return best
}

// listening connects a lane, and reports whether it hears every node that is up, and at least one.
func (l *loop) listening(lane *lane) bool {
	all, some := true, false
	for _, n := range l.view.Nodes {
		b := lane.feeds[n.Addr]
		if b == nil {
			b = &backend{lane: lane, stats: &NodeStats{}}
			lane.feeds[n.Addr] = b
		}
		if b.node, b.wanted = n, l.now; n.Link.Err() == nil {
			l.connect(b)
			all, some = all && b.open, some || b.open
		}
	}
	return all && some
}

// catchUp subscribes a new feed.
func (l *loop) catchUp(b *backend, formerRun string) {
	// The node ran on while the feed was lost. Clients learn of a gap as they would from Redis.
	if formerRun == b.identity.RunID {
		for c := range b.lane.clients {
			c.overrun = c.overrun || c.subscriber.any()
			l.touch(c)
		}
	}
	l.speak(b, true) // only RESP3 tells messages from replies
	for t := range b.lane.topics {
		l.sendThen(b, t.frame("subscribe"), func(reply []byte) {
			if refused(b, reply) {
				l.dropListeners(b.lane, t)
			}
		})
	}
	l.sendThen(b, framePing, func([]byte) {})
	b.greeted = b.sent
}

func (t topic) frame(verb string) []byte { return resp.AppendCommand(nil, string(t.form)+verb, t.name) }

// refused tells a node's own error from that of a lost connection, which catchUp makes up for.
func refused(b *backend, reply []byte) bool { return b.open && isError(reply) }

// dropListeners closes the clients that count on a topic which a node will not give.
func (l *loop) dropListeners(lane *lane, t topic) {
	for c := range lane.topics[t] {
		if j := c.subscriber.joining; j == nil || !j.added[t] {
			c.overrun = true
			l.touch(c)
		}
	}
}

func (lane *lane) join(t topic, c *client) {
	if lane.topics[t] == nil {
		lane.topics[t] = map[*client]bool{}
	}
	lane.topics[t][c] = true
}

func (l *loop) leave(lane *lane, t topic, c *client) {
	delete(lane.topics[t], c)
	if len(lane.topics[t]) > 0 {
		return
	}
	delete(lane.topics, t)
	for _, b := range lane.feeds {
		if b.open {
			l.sendThen(b, t.frame("unsubscribe"), func([]byte) {}) // if it is refused, the messages go to no one
		}
	}
}

// subscribeLane subscribes every feed. Once the nodes that are up have answered, it calls done with an error of theirs, or nil.
func (l *loop) subscribeLane(lane *lane, f form, names []string, done func(refusal []byte)) {
	frame := resp.AppendCommand(nil, append([]string{string(f) + "subscribe"}, names...)...)
	var refusal []byte
	answered := false
	for _, b := range lane.feeds {
		if !b.open {
			continue
		}
		r := l.newRequest()
		r.skip = len(names) - 1 // each name is confirmed
		r.then = func(reply []byte) {
			switch {
			case !refused(b, reply):
			case !answered:
				refusal = bytes.Clone(reply)
			case refusal == nil: // by a node that was down, and not waited for
				for _, name := range names {
					l.dropListeners(lane, topic{f, name})
				}
			}
		}
		l.send(b, r, frame)
	}
	l.settle(lane, func() {
		answered = true
		done(refusal)
	})
}

// settle calls done once the nodes have acted on all that the lane told them, and it has heard all they sent before.
func (l *loop) settle(lane *lane, done func()) {
	if lane == nil {
		done()
		return
	}
	lane.waiting++
	left := 1
	step := func([]byte) {
		left--
		if left == 0 {
			lane.waiting--
			done()
		}
	}
	for _, b := range lane.feeds {
		if b.open && b.node.Link.Err() == nil {
			left++
			l.sendThen(b, framePing, step)
		}
	}
	step(nil)
}

func (l *loop) tendLanes() {
	l.lanes = slices.DeleteFunc(l.lanes, func(lane *lane) bool {
		idle := len(lane.clients) == 0 && l.now-lane.emptied > privateIdle
		if !idle {
			l.listening(lane)
		}
		for addr, b := range lane.feeds {
			timeout := l.pool.Patience
			if lane.waiting == 0 && b.answered >= b.greeted { // a node that is only paused then loses no subscriber
				timeout = 0
			}
			l.expire(b, timeout)
			if idle || l.now-b.wanted > feedGrace {
				b.retired = true
				l.disconnect(b, "")
				delete(lane.feeds, addr)
			}
		}
		return idle
	})
}

// hears reports whether every lane is subscribed on a node, or cannot be.
func (l *loop) hears(n *pool.Node) bool {
	return n.Link.Err() != nil || !slices.ContainsFunc(l.lanes, func(lane *lane) bool {
		b := lane.feeds[n.Addr]
		return len(lane.topics) > 0 && (b == nil || !b.open || b.answered < b.greeted)
	})
}
