package proxy

import (
	"bytes"
	"maps"
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

const (
	maxTopics      = 100_000  // of one client
	maxUndelivered = 32 << 20 // bytes of messages, before a subscriber is dropped, as in Redis
)

// form is one of the three forms of pub/sub, named by the prefix of its commands and messages.
type form string

const (
	channels      form = ""
	patterns      form = "p"
	shardChannels form = "s"
)

type topic struct {
	form form
	name string
}

// subscriber is a client's part in pub/sub.
type subscriber struct {
	lane    *lane
	topics  map[topic]bool
	sharded int      // of topics; Redis counts them apart
	joining *joining // nil unless a subscribe command waits for the nodes
}

// joining is a subscribe command that the nodes have yet to answer. Messages wait for it.
type joining struct {
	added map[topic]bool // that the client did not have
	early []earlyMessage
	bytes int // of early
}

type earlyMessage struct {
	topic topic
	push  []byte
}

func (s *subscriber) any() bool { return s != nil && len(s.topics) > 0 }

func (l *loop) subscribe(c *client, spec *command.Spec) *hold {
	if c.head != nil {
		return holdForWake
	}
	prefix, leaving := strings.CutSuffix(strings.TrimSuffix(spec.Name, "subscribe"), "un")
	f, names := form(prefix), texts(l.cmd.Args[1:])
	if c.subscriber == nil {
		c.subscriber = &subscriber{topics: map[topic]bool{}}
	}
	s := c.subscriber
	if leaving {
		r := l.expect(c)
		c.alone = true
		// First what was published before, then the change, and only then the word that it is made.
		l.settle(s.lane, func() {
			lane, reply := s.lane, l.unsubscribe(c, f, names)
			l.settle(lane, func() { l.deliver(r, reply) })
		})
		return nil
	}
	if len(s.topics)+len(names) > maxTopics {
		return refuse("ERR a client may have at most 100000 subscriptions")
	}
	if s.lane == nil {
		s.lane = l.enterLane(c)
	}
	if !l.listening(s.lane) {
		return &hold{untilPatience, "ERR cannot subscribe: the nodes do not answer"}
	}
	s.joining = &joining{added: map[topic]bool{}}
	var confirmations []byte
	for _, name := range names {
		if t := (topic{f, name}); !s.topics[t] {
			s.topics[t] = true
			s.sharded += int(flag(f == shardChannels))
			s.joining.added[t] = true
			s.lane.join(t, c)
			l.keep(c, len(name)+keptExtra)
		}
		confirmations = c.confirm(confirmations, spec.Name, f, resp.AppendBulk(nil, name))
	}
	r := l.expect(c)
	c.alone = true
	// The nodes get the command whole, even if the lane has its topics, so that each takes or refuses all of it.
	l.subscribeLane(s.lane, f, names, func(refusal []byte) {
		if refusal == nil {
			l.finishJoining(c, r, confirmations)
			return
		}
		lane := s.lane
		for t := range s.joining.added {
			l.unsubscribe(c, f, []string{t.name})
		}
		l.settle(lane, func() { l.finishJoining(c, r, refusal) })
	})
	return nil
}

// finishJoining answers a subscribe command, and then passes on the messages that the client may have.
func (l *loop) finishJoining(c *client, r *request, reply []byte) {
	s := c.subscriber
	early := s.joining.early
	s.joining = nil
	l.deliver(r, reply)
	for _, m := range early {
		if s.topics[m.topic] && !c.overrun {
			l.output(c, m.push)
		}
	}
}

// unsubscribe leaves the named topics, or all of the form, and returns the confirmations.
func (l *loop) unsubscribe(c *client, f form, names []string) (reply []byte) {
	s, verb := c.subscriber, string(f)+"unsubscribe"
	if len(names) == 0 {
		for t := range maps.Keys(s.topics) {
			if t.form == f {
				names = append(names, t.name)
			}
		}
		slices.Sort(names)
	}
	if len(names) == 0 {
		reply = c.confirm(reply, verb, f, c.null())
	}
	for _, name := range names {
		if t := (topic{f, name}); s.topics[t] {
			delete(s.topics, t)
			s.sharded -= int(flag(f == shardChannels))
			l.leave(s.lane, t, c)
			l.keep(c, -len(name)-keptExtra)
		}
		reply = c.confirm(reply, verb, f, resp.AppendBulk(nil, name))
	}
	if s.lane != nil && len(s.topics) == 0 {
		delete(s.lane.clients, c)
		s.lane.emptied, s.lane = l.now, nil
	}
	return reply
}

func (l *loop) unsubscribeAll(c *client) {
	if c.subscriber != nil {
		for _, f := range []form{channels, patterns, shardChannels} {
			l.unsubscribe(c, f, nil)
		}
	}
}

func (c *client) confirm(dst []byte, verb string, f form, name []byte) []byte {
	count := c.subscriber.sharded
	if f != shardChannels {
		count = len(c.subscriber.topics) - count
	}
	dst = resp.AppendBulk(resp.AppendHeader(dst, c.pushKind(), 3), verb)
	return resp.AppendInt(append(dst, name...), int64(count))
}

func (c *client) pushKind() byte {
	if c.resp3 {
		return '>'
	}
	return '*'
}

// isMessage tells a published message from a reply, or from a confirmation, which is a push too.
func isMessage(reply []byte) bool {
	if reply[0] != '>' {
		return false
	}
	_, rest := resp.Header(reply)
	kind, _ := resp.Cut(rest)
	return bytes.HasSuffix(kind, []byte("message\r\n"))
}

// hear passes on a message from a node.
func (l *loop) hear(lane *lane, push []byte) {
	v, _ := resp.Decode(push)
	if len(v.Elems) < 3 {
		return
	}
	t := topic{form(strings.TrimSuffix(string(v.Elems[0].Text), "message")), string(v.Elems[1].Text)}
	for c := range lane.topics[t] {
		push[0] = c.pushKind()
		waiting := 0
		if j := c.subscriber.joining; j == nil {
			l.output(c, push)
		} else if !c.overrun {
			j.early = append(j.early, earlyMessage{t, bytes.Clone(push)})
			j.bytes += len(push)
			waiting = j.bytes
		}
		c.overrun = c.overrun || c.unsent()+c.queued+waiting > maxUndelivered+len(push)
		l.touch(c)
	}
}
