package router

import (
	"math"
	"math/bits"
	"slices"
)

// A Placement says where a key went.
type Placement struct {
	Node   int
	Rounds int // how many times candidates were drawn, at least 1
	Probes int // how many times a node was considered
}

// Place chooses a node for a key and adds size to its load. The key is any
// number that stands for it, such as a hash of its name; size is 1 to balance
// by count. Place reports false if no node is up. It does not allocate.
//
// New keys tend to be the busy ones, so under [Pooled] a node that is far
// behind takes at most 3 times its share of them, after a first burst of 8.
func (r *Router) Place(key uint64, size float64) (Placement, bool) {
	return r.PlaceExcept(key, size, nil)
}

// PlaceExcept is Place among the nodes that are not listed, such as those that
// hold no replica of the key yet. It reports false if none of them is up.
func (r *Router) PlaceExcept(key uint64, size float64, except []int) (Placement, bool) {
	checkAmount(size)
	r.refresh()
	if len(r.up.nodes) == 0 {
		return Placement{}, false
	}
	capped := r.opts.Estimator == Pooled
	p := r.choose(key, func(i int) bool { return (!capped || r.quotaOf(i) >= 1) && !slices.Contains(except, i) })
	if p.Node < 0 {
		p.Probes += len(r.up.nodes)
		p.Node = r.mostQuota(except)
		if p.Node < 0 {
			return Placement{}, false
		}
	}
	if capped {
		r.spendQuota(p.Node)
	}
	r.nodes[p.Node].load += size
	r.raiseEstimates(hash(key, p.Rounds, 0), size)
	return p, true
}

// choose draws rounds of candidates until one that is eligible has a gap of
// at most zero. Its Node is -1 if none was eligible.
func (r *Router) choose(key uint64, eligible func(node int) bool) Placement {
	retries := r.opts.Retries
	if retries == 0 {
		retries = max(4, r.logN())
	}
	p, lowest := Placement{Node: -1}, math.Inf(1)
	for ; lowest > 0 && p.Rounds <= retries; p.Rounds++ {
		if r.opts.Estimator != Pooled {
			p.Node, lowest = -1, math.Inf(1) // Algorithm 1 forgets its earlier rounds
		}
		r.drawCandidates(key, p.Rounds)
		for _, i := range r.candidates {
			if gap := r.gap(i); gap < lowest && eligible(i) {
				p.Node, lowest = i, gap
			}
		}
	}
	p.Probes = p.Rounds * len(r.candidates)
	return p
}

// logN is ⌈log₂ n⌉ for the n nodes that are up.
func (r *Router) logN() int { return bits.Len(uint(len(r.up.nodes) - 1)) }

// gap is how far a node is above its estimate, per unit of weight.
func (r *Router) gap(i int) float64 {
	n := &r.nodes[i]
	return n.load/n.weight - (n.estimate + r.offset)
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

const (
	// maxShare caps a node's new keys at this multiple of its share by weight.
	maxShare = 3
	// burst is how many keys a node may save up. It is enough that level
	// nodes never notice the cap.
	burst = 8
)

// A quota is a token bucket whose clock is the number of placements.
type quota struct {
	keys float64 // how many keys the node could take at time asOf
	asOf uint64
}

// quotaOf returns how many keys a node may take now.
func (r *Router) quotaOf(i int) float64 {
	n := &r.nodes[i]
	earned := float64(r.placed-n.quota.asOf) * maxShare * n.weight / r.up.weight
	return min(burst, n.quota.keys+earned)
}

func (r *Router) spendQuota(i int) {
	r.nodes[i].quota = quota{keys: r.quotaOf(i) - 1, asOf: r.placed}
}

// mostQuota returns the node with the most quota left, or -1 if every node is
// excepted. It serves the rare key whose every candidate is out of quota or excepted.
func (r *Router) mostQuota(except []int) int {
	best := -1
	for _, i := range r.up.nodes {
		if (best < 0 || r.quotaOf(i) > r.quotaOf(best)) && !slices.Contains(except, i) {
			best = i
		}
	}
	return best
}
