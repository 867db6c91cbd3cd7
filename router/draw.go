package router

import (
	"math/bits"
)

// An aliasTable draws among the nodes that are up, in proportion to weight and in
// constant time, by Walker's alias method. A slot is an index into nodes.
type aliasTable struct {
	nodes   []int
	weight  float64  // of all the nodes together
	buckets []bucket // by slot

	small, large []int // scratch
}

// A bucket splits one slot's equal chance between it and one other slot.
type bucket struct {
	keep  float64
	alias int
}

// newAliasTable reserves room for n nodes, so that reset never allocates.
func newAliasTable(n int) aliasTable {
	return aliasTable{
		nodes:   make([]int, 0, n),
		buckets: make([]bucket, n),
		small:   make([]int, 0, n),
		large:   make([]int, 0, n),
	}
}

func (l *aliasTable) reset(all []node) {
	l.nodes, l.weight = l.nodes[:0], 0
	for i := range all {
		if !all[i].down {
			l.nodes = append(l.nodes, i)
			l.weight += all[i].weight
		}
	}

	small, large := l.small, l.large
	enqueue := func(slot int) {
		if l.buckets[slot].keep < 1 {
			small = append(small, slot)
		} else {
			large = append(large, slot)
		}
	}
	for slot, i := range l.nodes {
		l.buckets[slot] = bucket{keep: all[i].weight * float64(len(l.nodes)) / l.weight, alias: slot}
		enqueue(slot)
	}
	for len(small) > 0 && len(large) > 0 {
		lo, hi := small[len(small)-1], large[len(large)-1]
		small, large = small[:len(small)-1], large[:len(large)-1]
		l.buckets[lo].alias = hi
		l.buckets[hi].keep -= 1 - l.buckets[lo].keep
		enqueue(hi)
	}
}

// slot maps the high half of h to a slot, uniformly.
func (l *aliasTable) slot(h uint64) int {
	return int((h >> 32) * uint64(len(l.nodes)) >> 32)
}

// draw maps h to a slot, by weight.
func (l *aliasTable) draw(h uint64) int {
	slot := l.slot(h)
	if t := l.buckets[slot]; float64(uint32(h))/(1<<32) >= t.keep {
		return t.alias
	}
	return slot
}

// after returns the next slot, wrapping round.
func (l *aliasTable) after(slot int) int {
	if slot+1 == len(l.nodes) {
		return 0
	}
	return slot + 1
}

// The primes of XXH64.
const (
	prime1 = 0x9e3779b185ebca87
	prime2 = 0xc2b2ae3d27d4eb4f
	prime3 = 0x165667b19e3779f9
	prime4 = 0x85ebca77c2b2ae63
	prime5 = 0x27d4eb2f165667c5
)

// hash is XXH64 of the key, choice and round as 16 little-endian bytes. A
// placement needs about four, and in registers they cost less than through
// the library.
func hash(key uint64, round, choice int) uint64 {
	h := absorb(absorb(prime5+16, key), uint64(round)<<32|uint64(choice))
	h = (h ^ h>>33) * prime2
	h = (h ^ h>>29) * prime3
	return h ^ h>>32
}

func absorb(h, word uint64) uint64 {
	return bits.RotateLeft64(h^bits.RotateLeft64(word*prime2, 31)*prime1, 27)*prime1 + prime4
}
