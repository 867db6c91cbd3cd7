package router

import (
	"slices"

	"github.com/cespare/xxhash/v2"
)

const (
	slotBits = 16
	slots    = 1 << slotBits
)

// A Table maps keys to nodes through 65,536 slots, which are dealt from the
// nodes' names alone. Processes that know the same names, in any order, agree
// on every key, and will in later releases. It is safe for concurrent use.
//
// It levels slots, not keys: no node has more than its share of the slots,
// rounded up, but keys fall on slots at random, as with any hash.
type Table struct {
	names []string
	owner [slots]uint16 // index into names
}

// NewTable deals the slots, in time proportional to the number of names. A
// repeated name counts once. It panics on more than 65,536 nodes.
func NewTable(names []string) *Table {
	t := &Table{names: slices.Compact(slices.Sorted(slices.Values(names)))}
	n := len(t.names)
	if n > slots {
		panic("router: a table has at most 65,536 nodes")
	}
	if n == 0 {
		t.names = []string{""}
		return t
	}

	type candidate struct {
		seed       uint64
		node, room int
	}
	// Room is measured against the final mean. Against the running mean, one
	// new node would change the fate of nearly every later slot.
	candidates := make([]candidate, n)
	for i, name := range t.names {
		candidates[i] = candidate{seed: xxhash.Sum64String(name), node: i, room: (slots + n - 1) / n}
	}
	for slot := range t.owner {
		salt := mix(uint64(slot))
		best, highest := 0, uint64(0)
		for i := range candidates {
			if score := mix(candidates[i].seed ^ salt); score > highest {
				best, highest = i, score
			}
		}
		t.owner[slot] = uint16(candidates[best].node)
		candidates[best].room--
		if candidates[best].room == 0 {
			candidates = slices.Delete(candidates, best, best+1)
		}
	}
	return t
}

// Get returns a key's node, or "" if there are none. It does not allocate.
func (t *Table) Get(key string) string {
	return t.names[t.owner[xxhash.Sum64String(key)>>(64-slotBits)]]
}

// mix is the finalizer of SplitMix64. Tables in other processes depend on it.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
