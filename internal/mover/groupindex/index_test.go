package groupindex

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/store"
)

func TestAFullIndexAdmitsNoGroupAndKeepsItsOwnWhole(t *testing.T) {
	m := protocol.NewManager(nil, env.Options{Naming: store.Naming{HashTag: "{}", Bits: 64}})
	x := newIndex(m, nil)
	for _, key := range []string{"{a}1", "{a}1", "plain", "ideaproxy:{pool}:meta"} {
		x.add(key)
	}
	for u := range store.Unit(maxIndexed - 1) {
		x.lists.open(u)
	}
	x.add("{b}1")
	x.add("{a}2")
	a, _ := m.UnitOf("{a}")
	keys, err := x.Keys(a)
	if groups := x.EndScan(); len(groups) != maxIndexed || !slices.Equal(keys, []string{"{a}1", "{a}2"}) || !x.Overflowed() || err != nil {
		t.Errorf("%d groups, keys %q, overflowed %v, %v", len(groups), keys, x.Overflowed(), err)
	}
}

func TestListsKeepEveryNameInBoundedMemory(t *testing.T) {
	for name, dir := range map[string]string{"with a file": t.TempDir(), "without one": "/no/such/directory"} {
		t.Setenv("TMPDIR", dir)
		s := newLists()
		defer s.close()
		s.limit = 1000
		want := map[store.Unit]map[string]bool{}
		random := rand.New(rand.NewPCG(1, 2))
		for range 5000 {
			u, key := store.Unit(random.IntN(20)), strconv.Itoa(random.IntN(400))[1:]+"\x00\n"[:random.IntN(3)]
			if want[u] == nil {
				want[u] = map[string]bool{}
			}
			want[u][key] = true
			s.add(u, key)
		}
		if spilled := s.held <= s.limit; spilled != (name == "with a file") || spilled != (s.err == nil) {
			t.Errorf("%s: %d bytes are held, and the error is %v", name, s.held, s.err)
		}
		for u, keys := range want {
			if got, err := s.keys(u); err != nil || !slices.Equal(got, slices.Sorted(maps.Keys(keys))) {
				t.Fatalf("%s: unit %d has %q, %v", name, u, got, err)
			}
		}
	}
}
