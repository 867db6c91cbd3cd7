package router

import (
	"encoding/binary"
	"math"
	"math/bits"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// A Placement says where a key went.
type Placement struct {
	Node   int
	Rounds int // how many times candidates were drawn, at least 1
}

// Place chooses a node for a key and adds size to its load. The key is any
// number that stands for it, such as a hash of its name; size is 1 to balance
// by count. Place reports false if no node is up. It does not allocate.
//
// New keys tend to be the busy ones, so a node that is far behind takes at
// most 3 times its share of them, after a first burst of 8.
func (r *Router) Place(key uint64, size float64) (Placement, bool) {
	checkAmount(size)
	r.settle()
	if len(r.up.nodes) == 0 {
		return Placement{}, false
	}
	logN := bits.Len(uint(len(r.up.nodes) - 1))
	retries := r.opts.Retries
	if retries == 0 {
		retries = max(4, logN)
	}

	p, lowest := Placement{Node: -1}, math.Inf(1)
	for ; lowest > 0 && p.Rounds <= retries; p.Rounds++ {
		r.drawCandidates(key, p.Rounds)
		for _, i := range r.candidates {
			if gap := r.gap(i); gap < lowest && r.quotaOf(i) >= 1 {
				p.Node, lowest = i, gap
			}
		}
	}
	if p.Node < 0 {
		p.Node = r.leastCapped()
	}
	r.spendQuota(p.Node)
	r.nodes[p.Node].load += size
	r.pool(hash(key, p.Rounds, 0), logN, size)
	return p, true
}

// gap is how far a node is above its estimate, per unit of weight.
func (r *Router) gap(i int) float64 {
	n := &r.nodes[i]
	return n.load/n.weight - (n.estimate + r.lift)
}

// drawCandidates fills r.candidates with distinct nodes that are up.
func (r *Router) drawCandidates(key uint64, round int) {
	up := r.up.nodes
	r.candidates = r.candidates[:0]
	for choice := range min(r.opts.Choices, len(up)) {
		slot := r.up.draw(hash(key, round, choice))
		// Drawing again could take for ever if one node has nearly all the weight.
		for slices.Contains(r.candidates, up[slot]) {
			slot = r.up.after(slot)
		}
		r.candidates = append(r.candidates, up[slot])
	}
}

// pool gives the last candidates, and a run of nodes that starts where h
// says, the mean of their estimates, raised by the size just placed.
func (r *Router) pool(h uint64, sample int, size float64) {
	group := r.candidates
	slot := r.up.slot(h)
	for range sample {
		if i := r.up.nodes[slot]; !slices.Contains(r.candidates, i) {
			group = append(group, i)
		}
		slot = r.up.after(slot)
	}

	var sum, weight float64
	for _, i := range group {
		n := &r.nodes[i]
		sum += n.weight * n.estimate
		weight += n.weight
	}
	mean := (sum + size) / weight
	for _, i := range group {
		r.nodes[i].estimate = mean
	}
}

func hash(key uint64, round, choice int) uint64 {
	var b [16]byte
	binary.LittleEndian.PutUint64(b[:], key)
	binary.LittleEndian.PutUint64(b[8:], uint64(round)<<32|uint64(choice))
	return xxhash.Sum64(b[:])
}
