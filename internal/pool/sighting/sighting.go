// Package sighting decides where a unit lives while a rebuild has no entry for it that can be believed.
// It owns that rule, and asks no node and no directory: it is told where the unit's keys were seen.
package sighting

import (
	"slices"

	"github.com/ideaproxy/ideaproxy/store"
)

// Sighting is what the nodes that are still to be scanned say of the keys that some commands name in one unit.
type Sighting struct {
	Plain             bool     // the unit is one key, so the nodes were asked for all of it
	GroupsKnown       bool     // every tag and other group that has keys has an entry
	Trusted, Doubtful []uint32 // the nodes at those stages that have a key
	Silent            bool     // some node did not say
}

// Verdict is what to do with a unit.
type Verdict int

// The verdicts.
const (
	Found   Verdict = iota // it lives on one node
	Absent                 // it has no key, and may be claimed anywhere
	Unseen                 // the keys asked for do not exist, but the group may have others; so it can be read, and not claimed
	Merge                  // its copies can be merged now, and must be first
	Wait                   // only the scan can tell
	Unknown                // a silent node may have it
)

// Judge takes the unit's entry: absent, Unmerged, or naming a node that is not trusted. The node goes with Found.
func (s Sighting) Judge(e store.Entry) (_ Verdict, node uint32) {
	if e.Node == 0 && len(s.Trusted) == 1 { // a trusted node has no strays, so any other copy is one
		return Found, s.Trusted[0]
	}
	holders := slices.Concat(s.Trusted, s.Doubtful)
	if e.Node != 0 && !slices.Contains(holders, e.Node) {
		holders = append(holders, e.Node)
	}
	switch {
	case s.Silent:
		return Unknown, 0
	case len(holders) == 0 && (s.Plain || s.GroupsKnown):
		return Absent, 0
	case len(holders) == 0:
		return Unseen, 0
	case !s.Plain:
		return Wait, 0
	case len(holders) > 1 || e.Mark == store.Unmerged:
		return Merge, 0
	}
	return Found, holders[0]
}
