package sighting

import (
	"testing"

	"github.com/ideaproxy/ideaproxy/store"
)

func TestJudge(t *testing.T) {
	one, two, both := []uint32{1}, []uint32{2}, []uint32{1, 2}
	none, onTwo, unmerged := store.Entry{}, store.Entry{Node: 2}, store.Entry{Node: 2, Mark: store.Unmerged}
	for name, tc := range map[string]struct {
		seen          Sighting
		entry         store.Entry
		plain, tagged Verdict
		node          uint32
	}{
		"on a trusted node":                  {Sighting{Trusted: one}, none, Found, Found, 1},
		"there, and a node is silent":        {Sighting{Trusted: one, Silent: true}, none, Found, Found, 1},
		"there, and on a doubtful one":       {Sighting{Trusted: one, Doubtful: two}, none, Found, Found, 1},
		"on two trusted nodes":               {Sighting{Trusted: both}, none, Merge, Wait, 0},
		"nowhere":                            {Sighting{}, none, Absent, Unseen, 0},
		"nowhere, and all groups are known":  {Sighting{GroupsKnown: true}, none, Absent, Absent, 0},
		"nowhere, and a node is silent":      {Sighting{Silent: true}, none, Unknown, Unknown, 0},
		"on a doubtful node":                 {Sighting{Doubtful: two}, none, Found, Wait, 2},
		"there, and a node does not say":     {Sighting{Doubtful: two, Silent: true}, none, Unknown, Unknown, 0},
		"on two doubtful nodes":              {Sighting{Doubtful: both}, none, Merge, Wait, 0},
		"only on its entry's doubtful node":  {Sighting{Doubtful: two}, onTwo, Found, Wait, 2},
		"deleted from its entry's node":      {Sighting{}, onTwo, Found, Wait, 2},
		"on another node than its entry's":   {Sighting{Doubtful: one}, onTwo, Merge, Wait, 0},
		"on one end of an interrupted move":  {Sighting{Trusted: two}, unmerged, Merge, Wait, 0},
		"the same, and the other end silent": {Sighting{Trusted: two, Silent: true}, unmerged, Unknown, Unknown, 0},
	} {
		for plain, want := range map[bool]Verdict{true: tc.plain, false: tc.tagged} {
			tc.seen.Plain = plain
			if got, node := tc.seen.Judge(tc.entry); got != want || got == Found && node != tc.node {
				t.Errorf("%s, plain %v: verdict %d on node %d, want %d on %d", name, plain, got, node, want, tc.node)
			}
		}
	}
}
