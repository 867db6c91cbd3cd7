package pubsub

import (
	"bytes"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/reply"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// maxUndelivered is the bytes of messages that a subscriber may leave unread before it is closed, as in Redis.
const maxUndelivered = 32 << 20

// form is one of the three forms of pub/sub, named by the prefix of its commands and messages.
type form string

const (
	channels      form = ""
	patterns      form = "p"
	shardChannels form = "s"
)

// topic is a channel or a pattern.
type topic struct {
	form form
	name string
}

// subscriber is a client's part in pub/sub.
type subscriber struct {
	client   *client.Client
	upstream *upstream // nil once it has left its last topic
	topics   map[topic]bool
	joining  *joining // nil unless a subscribe command waits for the nodes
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

// count is the client's number of topics of one form.
func (s *subscriber) count(of form) *int32 {
	switch of {
	case patterns:
		return &s.client.Patterns
	case shardChannels:
		return &s.client.ShardChannels
	}
	return &s.client.Channels
}

// subscribe joins the named topics, and returns the confirmations. Messages then wait for finishJoining.
func (s *subscriber) subscribe(of form, names []string) (confirmations []byte) {
	s.joining = &joining{added: map[topic]bool{}}
	for _, name := range names {
		if t := (topic{of, name}); !s.topics[t] {
			s.topics[t] = true
			*s.count(of)++
			s.joining.added[t] = true
			s.upstream.join(t, s)
			s.client.Keep(client.KeptSize(name))
		}
		confirmations = s.confirm(confirmations, of, "subscribe", resp.AppendBulk(nil, name))
	}
	return confirmations
}

// finishJoining answers a subscribe command, and then passes on the messages that came meanwhile.
func (s *subscriber) finishJoining(slot *reply.Slot, answer []byte) {
	early := s.joining.early
	s.joining = nil
	slot.Fill(answer)
	for _, m := range early {
		if s.topics[m.topic] && !s.client.Replies.HasOverrun() {
			s.client.Replies.Interject(m.push)
		}
	}
}

// unsubscribe leaves the named topics, or all of the form, and returns the confirmations.
func (s *subscriber) unsubscribe(of form, names []string) (confirmations []byte) {
	if len(names) == 0 {
		for t := range s.topics {
			if t.form == of {
				names = append(names, t.name)
			}
		}
		slices.Sort(names)
	}
	if len(names) == 0 {
		confirmations = s.confirm(nil, of, "unsubscribe", s.client.Protocol.Null())
	}
	for _, name := range names {
		if t := (topic{of, name}); s.topics[t] {
			delete(s.topics, t)
			*s.count(of)--
			s.upstream.leave(t, s)
			s.client.Keep(-client.KeptSize(name))
		}
		confirmations = s.confirm(confirmations, of, "unsubscribe", resp.AppendBulk(nil, name))
	}
	if s.upstream != nil && len(s.topics) == 0 {
		s.upstream.remove(s)
		s.upstream = nil
	}
	return confirmations
}

func (s *subscriber) confirm(dst []byte, of form, verb string, name []byte) []byte {
	count := s.client.Channels + s.client.Patterns
	if of == shardChannels { // Redis counts them apart
		count = s.client.ShardChannels
	}
	dst = resp.AppendHeader(dst, s.client.Protocol.PushKind(), 3)
	dst = resp.AppendBulk(dst, string(of)+verb)
	dst = append(dst, name...)
	return resp.AppendInt(dst, int64(count))
}

// deliver passes on a published message, whose type byte it changes to suit the client.
func (s *subscriber) deliver(t topic, push []byte) {
	replies := &s.client.Replies
	push[0] = s.client.Protocol.PushKind()
	waiting := 0
	if j := s.joining; j == nil {
		replies.Interject(push)
	} else if !replies.HasOverrun() {
		j.early = append(j.early, earlyMessage{t, bytes.Clone(push)})
		j.bytes += len(push)
		waiting = j.bytes
	}
	if replies.Unsent()+replies.Queued()+waiting > maxUndelivered+len(push) {
		replies.Overrun()
	}
	s.client.Touch()
}
