package gather

import (
	"errors"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

func TestEachReasonToBeTheDestinationOutweighsThoseAfterIt(t *testing.T) {
	reasons := []struct {
		name string
		give func(*holder, *Request)
	}{
		{"a group", func(h *holder, _ *Request) { h.group = "{g}" }},
		{"a shared loose tag", func(h *holder, _ *Request) { h.tagged = "{t}" }},
		{"being open", func(h *holder, _ *Request) { h.open = true }},
		{"room", func(h *holder, _ *Request) { h.room.Free = node.Unlimited }},
		{"preference", func(h *holder, r *Request) { r.Prefer = h.node.ID }},
		{"more bytes", func(h *holder, _ *Request) { h.bytes++ }},
	}
	for i, reason := range reasons {
		var r Request
		winner, loser := &holder{node: store.Node{ID: 1}, bytes: 1}, &holder{node: store.Node{ID: 2}, bytes: 1}
		reason.give(winner, &r)
		for _, lesser := range reasons[i+1:] {
			lesser.give(loser, &r)
		}
		holders := []*holder{loser, winner}
		_ = rank(holders, r) // it sorts even when it refuses
		if holders[0] != winner {
			t.Errorf("%s did not decide", reason.name)
		}
	}
}

func TestAGatherIsRefusedIfTheOthersKeysMayNotMove(t *testing.T) {
	for want, holders := range map[string][]*holder{
		"different hash tags":    {{group: "{a}"}, {}, {group: "{b}"}},
		"moving {t}1 would part": {{tagged: "{t}1"}, {group: "{a}"}},
		"would move 11 bytes":    {{bytes: 5}, {bytes: 100}, {bytes: 6}},
		"":                       {{bytes: 4}, {bytes: 100}, {bytes: 6}},
	} {
		refusal, _ := errors.AsType[Refusal](rank(holders, Request{MaxBytes: 10}))
		if (refusal == "") != (want == "") || !strings.Contains(string(refusal), want) {
			t.Errorf("got %q, want %q", refusal, want)
		}
	}
}
