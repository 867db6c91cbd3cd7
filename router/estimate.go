package router

import (
	"math"
	"slices"
)

// An Estimator is a way to keep the nodes' estimates of the average load.
type Estimator int

const (
	// Pooled gives the last candidates and ⌈log₂ n⌉ other nodes the mean of
	// their estimates. It is the default, and the one to use.
	Pooled Estimator = iota

	// Numbered is the paper's Algorithm 1 as printed: the candidates of the
	// j-th ball gain 1/d each, except those above ⌈j/n⌉. Its gap grows with
	// the number of keys.
	Numbered

	// Sampled is the paper's variant for balls without numbers: a candidate
	// that has reached a whole number gains nothing until the mean of
	// ⌈log₂ n⌉ random nodes has too. In time every key spends all its retries.
	Sampled
)

// raiseEstimates raises the estimates for a key just placed, whose last round is in
// r.candidates. It takes its random choices from h.
func (r *Router) raiseEstimates(h uint64, size float64) {
	r.placed++
	if r.opts.Estimator == Pooled {
		r.pool(h, size)
		return
	}
	// The paper counts in balls a bin. A layer is one ball of the mean size on
	// every node, as load per unit of weight: 1 in the unweighted case.
	r.placedSize += size
	n := float64(len(r.up.nodes))
	layer := r.placedSize / float64(r.placed) * n / r.up.weight
	for choice, i := range r.candidates {
		var ahead bool
		if layers := (r.nodes[i].estimate + r.offset) / layer; r.opts.Estimator == Numbered {
			ahead = layers > math.Ceil(float64(r.placed)/n)
		} else {
			ahead = layers >= 1 && r.sampleMean(h, choice)/layer < math.Floor(layers)
		}
		if !ahead {
			r.nodes[i].estimate += size / float64(len(r.candidates)) / r.nodes[i].weight
		}
	}
}

// sampleMean is the mean estimate of ⌈log₂ n⌉ nodes drawn independently.
func (r *Router) sampleMean(h uint64, choice int) float64 {
	var sum float64
	sample := max(1, r.logN())
	for k := range sample {
		sum += r.nodes[r.up.nodes[r.up.draw(hash(h, k, choice))]].estimate
	}
	return sum/float64(sample) + r.offset
}

// pool gives the last candidates, and a run of nodes that starts where h
// says, the mean of their estimates, raised by the size just placed.
func (r *Router) pool(h uint64, size float64) {
	group := r.candidates
	slot := r.up.slot(h)
	for range r.logN() {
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
