package pubsub

import (
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

const message = ">3\r\n$7\r\nmessage\r\n$1\r\na\r\n$2\r\nhi\r\n"

// member returns a subscriber that has no socket, on an upstream that has no feeds.
func member(u *upstream) *subscriber {
	c := client.NewSet(u.loop, nil, nil, nil, stats.NewCounters(), nil).New(client.Session{})
	s := &subscriber{client: c, upstream: u, topics: map[topic]bool{}}
	u.members[s] = true
	return s
}

func TestConfirmationsCountAsRedisDoesAndNothingIsKeptAfterTheLast(t *testing.T) {
	u := newUpstream(&event.Loop{}, nil)
	s := member(u)
	for i, c := range []struct {
		got  []byte
		want string
	}{
		{s.subscribe(channels, []string{"a", "a"}), "*3\r\n$9\r\nsubscribe\r\n$1\r\na\r\n:1\r\n*3\r\n$9\r\nsubscribe\r\n$1\r\na\r\n:1\r\n"},
		{s.subscribe(patterns, []string{"*"}), "*3\r\n$10\r\npsubscribe\r\n$1\r\n*\r\n:2\r\n"},
		{s.subscribe(shardChannels, []string{"a"}), "*3\r\n$10\r\nssubscribe\r\n$1\r\na\r\n:1\r\n"},
		{s.unsubscribe(channels, nil), "*3\r\n$11\r\nunsubscribe\r\n$1\r\na\r\n:1\r\n"},
		{s.unsubscribe(channels, nil), "*3\r\n$11\r\nunsubscribe\r\n$-1\r\n:1\r\n"},
		{s.unsubscribe(patterns, nil), "*3\r\n$12\r\npunsubscribe\r\n$1\r\n*\r\n:0\r\n"},
		{s.unsubscribe(shardChannels, []string{"a"}), "*3\r\n$12\r\nsunsubscribe\r\n$1\r\na\r\n:0\r\n"},
	} {
		if string(c.got) != c.want {
			t.Errorf("%d: got %q, want %q", i, c.got, c.want)
		}
	}
	if s.client.Subscribed() || u.HasTopics() || len(u.members) > 0 || u.loop.Buffers.Used() != 0 {
		t.Errorf("left: %+v, %v, %d bytes", s.client.Session, u.topics, u.loop.Buffers.Used())
	}
}

func TestAMessageWaitsForItsSubscriptionsConfirmationAndGoesToNoOneElse(t *testing.T) {
	u := newUpstream(&event.Loop{}, nil)
	s, other := member(u), member(u)
	other.finishJoining(other.client.Expect(), other.subscribe(channels, []string{"b"}))
	othersBefore := other.client.Replies.Unsent()

	confirmation, slot := s.subscribe(channels, []string{"a"}), s.client.Expect()
	u.Message([]byte(message))
	if n := s.client.Replies.Unsent(); n != 0 {
		t.Fatalf("%d bytes went before the confirmation", n)
	}
	s.finishJoining(slot, confirmation)
	u.Message([]byte(message))
	if got, want := s.client.Replies.Unsent(), len(confirmation)+2*len(message); got != want || other.client.Replies.Unsent() != othersBefore {
		t.Errorf("the subscriber has %d bytes, want %d; the other has %d", got, want, other.client.Replies.Unsent())
	}
}
