package protocol

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

var testNodes = store.Topology{
	{ID: 1, Addr: "a", State: store.Active},
	{ID: 2, Addr: "b", State: store.Draining},
	{ID: 3, Addr: "c", State: store.Retired},
}

func TestTheDestinationWinsOnlyIfCommittedAndLive(t *testing.T) {
	for _, tc := range []struct {
		journal       journal
		winner, loser uint32
	}{
		{journal{From: 1, To: 2}, 1, 2},
		{journal{From: 1, To: 2, Committed: true}, 2, 1},
		{journal{From: 1, To: 3, Committed: true}, 1, 3},
	} {
		if winner, loser := tc.journal.outcome(testNodes); winner.id != tc.winner || loser.id != tc.loser {
			t.Errorf("%+v: %v wins over %v", tc.journal, winner, loser)
		}
	}
}

func TestOnlyTheKeysOfMarkedUnitsMove(t *testing.T) {
	marks := []store.Swap{{Unit: 1}, {Unit: 2, Done: true}}
	list := func(_ *node.Conn, units map[store.Unit]bool) ([]string, error) {
		return []string{fmt.Sprint(units)}, nil
	}
	for want, j := range map[string]journal{"b": {Keys: [][]byte{[]byte("a"), []byte("b")}}, "map[2:true]": {}} {
		if keys, err := j.markedKeys(nil, marks, list); err != nil || !slices.Equal(keys, []string{want}) {
			t.Errorf("got %q, %v; want %s", keys, err, want)
		}
	}
}

func TestDroppingALiveNodesEntryNeedsThisSessionsPermit(t *testing.T) {
	newSession := func() *Session { return &Session{Lease: &Lease{granted: &store.Lease{Nodes: testNodes}}} }
	s := newSession()
	drop := func(id uint32) store.Swap { return store.Swap{Old: store.Entry{Node: id}} }
	for name, tc := range map[string]struct {
		swap    store.Swap
		permits Permits
		allowed bool
	}{
		"with a permit":          {drop(1), Permits{1: {s: s}}, true},
		"without":                {drop(1), nil, false},
		"with a zero one":        {drop(1), Permits{1: {}}, false},
		"with another node's":    {drop(2), Permits{1: {s: s}}, false},
		"with another session's": {drop(1), Permits{1: {s: newSession()}}, false},
		"of a retired node":      {drop(3), nil, true},
		"a pin drops nothing":    {store.Swap{Old: store.Entry{Node: 1}, New: store.Entry{Node: 1, Pinned: true}}, nil, true},
	} {
		if err := s.checkDrops([]store.Swap{tc.swap}, tc.permits); (err == nil) != tc.allowed {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAFenceCoversOnlyItsNodesAndItsRegistration(t *testing.T) {
	p := store.Proxy{Name: "p", Registration: 1}
	fenced := fencedProxies{p: {"a": true}}
	if !fenced.covers(p, testNodes, []uint32{1}) || fenced.covers(p, testNodes, []uint32{1, 2}) {
		t.Error("it should cover node 1 alone")
	}
	p.Registration++
	if fenced.covers(p, testNodes, nil) {
		t.Error("it covers a proxy that has registered again")
	}
}

func TestRoomIsNeededTwiceOverBesideAReserve(t *testing.T) {
	room := node.Room{Free: roomReserve + 200, Policy: "allkeys-lru"}
	if err := CheckRoom(store.Node{}, room, 100, false); err != nil {
		t.Error(err)
	}
	if err := CheckRoom(store.Node{}, room, 101, false); !errors.Is(err, ErrNoRoom) {
		t.Errorf("one byte too many: %v", err)
	}
	if err := CheckRoom(store.Node{}, room, 101, true); err != nil {
		t.Errorf("with consent to evict: %v", err)
	}
	room.Policy = "noeviction"
	if err := CheckRoom(store.Node{}, room, 101, true); !errors.Is(err, ErrNoRoom) {
		t.Errorf("with consent that the node cannot use: %v", err)
	}
}

func TestLargeKeysAreCopiedFewerAtATime(t *testing.T) {
	for largest, want := range map[int64]int{0: maxChunk, 1 << 20: 9, 1 << 30: 1} {
		if got := chunkFor([]keyspace.Unit{{Largest: largest}, {}}); got != want {
			t.Errorf("keys of %d bytes: %d at a time", largest, got)
		}
	}
}
