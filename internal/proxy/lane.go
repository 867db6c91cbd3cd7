package proxy

import (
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
		l.write(b, t.frame("subscribe"))
	}
	l.sendThen(b, framePing, func([]byte) {})
	b.greeted = b.sent
}

func (t topic) frame(verb string) []byte { return resp.AppendCommand(nil, string(t.form)+verb, t.name) }

func (l *loop) join(lane *lane, t topic, c *client) {
	if lane.topics[t] == nil {
		lane.topics[t] = map[*client]bool{}
		l.tell(lane, t.frame("subscribe"))
	}
	lane.topics[t][c] = true
}

func (l *loop) leave(lane *lane, t topic, c *client) {
	if delete(lane.topics[t], c); len(lane.topics[t]) == 0 {
		delete(lane.topics, t)
		l.tell(lane, t.frame("unsubscribe"))
	}
}

func (l *loop) tell(lane *lane, frame []byte) {
	for _, b := range lane.feeds {
		if b.open {
			l.write(b, frame)
		}
	}
}

// settle calls done once the nodes have acted on all that the lane told them, and it has heard all they sent before.
func (l *loop) settle(lane *lane, done func()) {
	left := 1
	step := func([]byte) {
		if left--; left == 0 {
			done()
		}
	}
	if lane != nil {
		for _, b := range lane.feeds {
			if b.open && b.node.Link.Err() == nil {
				left++
				l.sendThen(b, framePing, step)
			}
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
			l.expire(b, l.pool.Patience)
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
