package store_test

import (
	"slices"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

// Stored directories depend on these values. They must never change.
func TestUnitVectors(t *testing.T) {
	for _, v := range []struct {
		tag   string
		bits  int
		key   string
		unit  store.Unit
		plain bool
	}{
		{"{}", 64, "", 0xef46db3751d8e999, true},
		{"{}", 64, "a", 0xd24ec4f1a98c6e5b, true},
		{"{}", 64, "key:0", 0x5913602aebc92ee5, true},
		{"{}", 64, "\xff\x00", 0x232a32cfb42b2bf2, true},
		{"{}", 64, "a{}{b}", 0x2cf7318c16a0dfe0, true},
		{"", 64, "a{}{b}", 0x2cf7318c16a0dfe0, true},
		{"{}", 64, "{a}", 0xdec2bc81c3cd46c6, false},
		{"{}", 64, "}x{a}y{b}", 0xdec2bc81c3cd46c6, false},
		{"::", 64, "x:a:y", 0xdec2bc81c3cd46c6, false},
		{"{}", 64, "{{a}}", 0xccce9708402d4d41, false},
		{"{}", 16, "a", 0xd24e, false},
		{"{}", 24, "{a}", 0xdec2bc, false},
	} {
		if unit, plain := (store.Naming{HashTag: v.tag, Bits: v.bits}).Unit([]byte(v.key)); unit != v.unit || plain != v.plain {
			t.Errorf("%+v: got %#x, %v", v, unit, plain)
		}
	}
}

// A directory of format 1, written out by hand. Every later release must open it.
func TestFormat1Opens(t *testing.T) {
	t.Parallel()
	client, ctx := redistest.Start(t).Client, t.Context()
	client.HSet(ctx, prefix+"meta", "version", 1, "hash_tag", "{}", "unit_bits", 64, "pin_prefixes", "[]", "moves", 1<<24, "generation", "00ab",
		"run_id", node.Info(client.Info(ctx, "server").Val()).Field("run_id"),
		"ready", 1, "seq", 2, "topology_seq", 2, "buckets", 3, "entries", 4, "topology",
		`[{"id":1,"name":"a","addr":"a:1","weight":2,"state":"active","run_id":"r","revision":0},
		  {"id":2,"name":"b","addr":"b:1","weight":1,"state":"draining","run_id":"s","revision":1}]`)
	client.HSet(ctx, prefix+"nodes", "1", "open", "2", "closed")
	client.HSet(ctx, prefix+"00ab:1", "-3292477735350538661", "1", "7", "2m1")
	client.HSet(ctx, prefix+"00ab:2", "-2395144786285869370", "2p")
	client.HSet(ctx, prefix+"00ab:0", "4", "1s99")

	s := must(store.Open(ctx, client, options()))
	got := must(s.Peek(ctx, []store.Unit{0xd24ec4f1a98c6e5b, 0xdec2bc81c3cd46c6, 7, 4, 5}))
	want := []store.Entry{{Node: 1}, {Node: 2, Pinned: true}, {Node: 2, Mark: store.Moving, Arg: 1}, {Node: 1}, {}}
	if !slices.Equal(got, want) {
		t.Errorf("got %+v", got)
	}
	b := store.Node{ID: 2, Name: "b", Addr: "b:1", Weight: 1, State: store.Draining, RunID: "s", Revision: 1}
	if state := must(s.State(ctx, 0)); !state.Ready || state.Nodes[1] != b {
		t.Errorf("got %+v", state)
	}
}

func TestPrefixVectors(t *testing.T) {
	naming := store.Naming{HashTag: "{}", Bits: 64, PinPrefixes: []string{"q:", "a"}}
	for _, key := range []string{"a", "ab", "a{tag}"} {
		if unit, plain := naming.Unit([]byte(key)); unit != 0xb507c7a858d4c7b || plain {
			t.Errorf("%q: got %#x, %v", key, unit, plain)
		}
	}
}
