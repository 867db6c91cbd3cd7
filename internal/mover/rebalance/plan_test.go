package rebalance

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

func TestTargetsOfHugeWeightsAndLoads(t *testing.T) {
	shares := []Share{{Load: 8e9, weight: 1<<31 - 1}, {weight: 1<<31 - 1}, {weight: 1<<31 - 1}, {weight: 1<<31 - 1}}
	if setTargets(shares); shares[0].Target != 2e9 || shares[3].Target != 2e9 {
		t.Errorf("%+v", shares)
	}
}

func TestWhatRoundingLeavesStaysWhereItIs(t *testing.T) {
	shares := []Share{{Load: 0, weight: 1}, {Load: 9, weight: 0}, {Load: 2, weight: 1}}
	setTargets(shares)
	if got := []int64{shares[0].Target, shares[1].Target, shares[2].Target}; !slices.Equal(got, []int64{5, 0, 6}) {
		t.Errorf("targets %v", got)
	}
}

func TestTheDestinationIsTheNodeFurthestUnderItsShare(t *testing.T) {
	a, b := Share{Name: "a", Load: 1002, Target: 1000}, Share{Name: "b", Load: 999, Target: 1000}
	c, full := Share{Name: "c", Load: 990, Target: 1000}, Share{Name: "full", Target: 1000, full: true}
	for name, tc := range map[string]struct {
		plan  plan
		to    string
		quota int64
	}{
		"the source's excess is a limit":  {plan{shares: []Share{a, b, c, full}}, "c", 2},
		"so is the destination's lack":    {plan{shares: []Share{a, b}}, "b", 1},
		"a few bytes are not worth it":    {plan{shares: []Share{a, c}, byBytes: true}, "c", 0},
		"a drain fills the destination":   {plan{shares: []Share{a, c}, draining: "a"}, "c", 10},
		"and goes on past its share":      {plan{shares: []Share{a, {Name: "d", Load: 5}}, draining: "a"}, "d", 1},
		"a full node is never given keys": {plan{shares: []Share{a, full}, draining: "a"}, "", 0},
	} {
		to, quota := tc.plan.destination("a")
		if got := cmp.Or(to, &Share{}).Name; got != tc.to || quota != tc.quota {
			t.Errorf("%s: %d to %q", name, quota, got)
		}
	}
}

func TestABatchEndsAtItsFirstLimit(t *testing.T) {
	units := slices.Repeat([]keyspace.Unit{{Keys: []string{"x", "y"}, Bytes: 100}}, 5)
	for name, tc := range map[string]struct {
		plan              plan
		quota, bytes      int64
		keys, batch, rest int
	}{
		"none":                            {plan{}, 10, 500, 10, 5, 0},
		"the quota":                       {plan{}, 5, 500, 10, 2, 3},
		"the quota in bytes":              {plan{byBytes: true}, 400, 500, 10, 4, 1},
		"bytes":                           {plan{}, 10, 399, 10, 3, 2},
		"keys":                            {plan{}, 10, 500, 9, 4, 1},
		"one unit may be over two limits": {plan{}, 10, 1, 1, 1, 4},
		"a rebalance skips a large unit":  {plan{}, 1, 500, 10, 0, 4},
		"a drain takes it":                {plan{draining: "a"}, 1, 500, 10, 1, 4},
	} {
		if batch, rest := tc.plan.nextBatch(units, tc.quota, tc.bytes, tc.keys); len(batch) != tc.batch || len(rest) != tc.rest {
			t.Errorf("%s: a batch of %d, and %d left", name, len(batch), len(rest))
		}
	}
}

func TestADrainNeedsRoomInSumAndARebalanceOnEachNode(t *testing.T) {
	shares := func(free int64) []Share {
		return []Share{
			{Name: "a", Load: 10, bytes: 1000},
			{Name: "b", Target: 5, node: store.Node{Name: "b"}, room: node.Room{Free: free}},
			{Name: "c", Target: 5, node: store.Node{Name: "c"}, room: node.Room{Free: 100}},
		}
	}
	for _, tc := range []struct {
		plan plan
		want string
	}{
		{plan{shares: shares(900), draining: "a"}, "<nil>"},
		{plan{shares: shares(800), draining: "a"}, "node c has no room for 200 more bytes"},
		{plan{shares: shares(900)}, "node c has no room for 500 more bytes"},
	} {
		if got := fmt.Sprint(tc.plan.checkRoom()); !strings.HasPrefix(got, tc.want) {
			t.Errorf("got %s, want %s", got, tc.want)
		}
	}
}

func TestARebalanceLeavesPinnedAndLargeUnitsAndADrainDoesNot(t *testing.T) {
	from := store.Node{ID: 1}
	for name, tc := range map[string]struct {
		unit             keyspace.Unit
		rebalance, drain bool
	}{
		"ordinary":  {keyspace.Unit{Entry: store.Entry{Node: 1}, Bytes: 10}, true, true},
		"pinned":    {keyspace.Unit{Entry: store.Entry{Node: 1, Pinned: true}}, false, true},
		"large":     {keyspace.Unit{Entry: store.Entry{Node: 1}, Bytes: 11, Keys: []string{"k"}}, false, true},
		"marked":    {keyspace.Unit{Entry: store.Entry{Node: 1, Mark: store.Conflicted}}, false, false},
		"another's": {keyspace.Unit{Entry: store.Entry{Node: 2}}, false, false},
	} {
		for draining, want := range map[string]bool{"": tc.rebalance, "a": tc.drain} {
			j := &job{Options: Options{MaxBytes: 10}, plan: plan{draining: draining}}
			if got := j.mayLeave(from, tc.unit); got != want {
				t.Errorf("%s, draining %q: %v", name, draining, got)
			}
		}
	}
}
