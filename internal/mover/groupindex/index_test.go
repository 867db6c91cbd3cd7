package groupindex

import (
	"slices"
	"strconv"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/store"
)

func TestAFullIndexAdmitsNoGroupAndKeepsItsOwnWhole(t *testing.T) {
	m := protocol.NewManager(nil, env.Options{Naming: store.Naming{HashTag: "{}", Bits: 64}})
	x := &Index{m: m, groups: map[store.Unit][]string{}, seen: map[string]struct{}{}}
	for _, key := range []string{"{a}1", "{a}1", "plain", "ideaproxy:{pool}:meta"} {
		x.add(key)
	}
	for i := range maxIndexed {
		x.seen[strconv.Itoa(i)] = struct{}{}
	}
	x.add("{b}1")
	x.add("{a}2")
	groups := x.EndScan()
	if len(groups) != 1 || !slices.Equal(x.Keys(groups[0]), []string{"{a}1", "{a}2"}) || !x.Overflowed() {
		t.Errorf("groups %v, overflowed %v", x.groups, x.Overflowed())
	}
}
