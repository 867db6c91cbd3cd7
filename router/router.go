// Package router chooses a node for each new key by load, with the IDEA rule
// of Dutta, Bhattacherjee and Narang, "Perfectly Balanced Allocation With
// Estimated Average Using Expected Constant Retries". It owns the rule and its
// state in memory, and uses no network, clock or goroutine.
//
// Each node has a load and an estimate of the average load; the difference is
// its gap. A key draws a few candidates a round, stops at the first round
// that offers a gap of at most zero, and takes the lowest gap. The candidates
// and a small sample of other nodes then pool their estimates. Pooling is this
// package's addition: it keeps the gaps summing to zero, which the paper's
// proof needs and its Algorithm 1 does not do.
//
// The choice depends on the loads, so someone must remember it: the same key
// may get another node next time.
//
//   - [Placer] remembers, and has the verbs of a hash ring. Start there.
//   - [Table] is for callers that share nothing but the names of the nodes.
//   - [Router] is the bare rule, and [Vector] the rule for several resources.
package router

import (
	"cmp"
	"fmt"
	"math"
)

// Limits that New enforces.
const (
	maxSample  = 24 // ⌈log₂ n⌉ at most
	maxNodes   = 1 << maxSample
	maxChoices = 64
	maxRetries = 1024
	minWeight  = 1e-9
	maxWeight  = 1e18
)

// Options tunes the rule. The zero value gives the defaults.
type Options struct {
	// Choices is how many distinct candidates a key draws each round, the
	// paper's d. More of them save rounds and cost a hash each.
	// The default is 2 and the limit 64.
	Choices int

	// Retries is how many rounds may follow the first, the paper's γ. More of
	// them narrow the gap and slow the unluckiest placements. The default is
	// max(4, ⌈log₂ n⌉) while n nodes are up, and the limit 1,024.
	Retries int

	// Estimator is [Pooled] unless set. The others are there to study the paper.
	Estimator Estimator
}

// A Router places keys on a set of nodes, which are numbered from zero. The
// same calls always give the same results. It is not safe for concurrent use.
//
// Its methods panic on a node out of range, and on a size or load that is
// negative or not finite.
type Router struct {
	opts  Options
	nodes []node

	// offset is part of every estimate, so that a change of load from outside
	// reaches them all in constant time.
	offset float64

	// placed counts placements. It is the clock of the cap on a node's share.
	placed     uint64
	placedSize float64 // their total size; only the paper's estimators keep it

	// stale means that a node went down or came up since refresh last ran.
	// Until it runs again, up and the estimates are out of date.
	stale bool
	up    aliasTable

	candidates []int // scratch, with room for the sample
}

type node struct {
	weight float64
	load   float64

	// estimate plus Router.offset is the estimated average load per unit of
	// weight. Over the nodes that are up, weight × that sums to the total load.
	estimate float64

	quota quota
	down  bool
}

// New returns a Router with one empty node for each weight, all of them up.
// Nodes fill in proportion to their weights, which lie between 1e-9 and 1e18.
// There may be up to 2²⁴ nodes.
func New(weights []float64, opts Options) (*Router, error) {
	switch {
	case len(weights) > maxNodes:
		return nil, fmt.Errorf("router: %d nodes, want at most %d", len(weights), maxNodes)
	case opts.Choices < 0 || opts.Choices > maxChoices:
		return nil, fmt.Errorf("router: %d choices, want 0 to %d", opts.Choices, maxChoices)
	case opts.Retries < 0 || opts.Retries > maxRetries:
		return nil, fmt.Errorf("router: %d retries, want 0 to %d", opts.Retries, maxRetries)
	case opts.Estimator < Pooled || opts.Estimator > Sampled:
		return nil, fmt.Errorf("router: unknown estimator %d", opts.Estimator)
	}
	opts.Choices = cmp.Or(opts.Choices, 2)
	r := &Router{
		opts:       opts,
		nodes:      make([]node, len(weights)),
		stale:      true,
		up:         newAliasTable(len(weights)),
		candidates: make([]int, 0, opts.Choices+maxSample),
	}
	for i, w := range weights {
		if math.IsNaN(w) || w < minWeight || w > maxWeight {
			return nil, fmt.Errorf("router: node %d has weight %g, want %g to %g", i, w, minWeight, maxWeight)
		}
		r.nodes[i] = node{weight: w, quota: quota{keys: burst}}
	}
	return r, nil
}

// grow adds an empty node to a Router whose weights are all 1. Equal weights
// need no new alias table, so it takes constant time.
func (r *Router) grow() int {
	i := len(r.nodes)
	r.nodes = append(r.nodes, node{weight: 1})
	r.up.buckets = append(r.up.buckets, bucket{})
	r.stale = r.stale || len(r.up.nodes) == 0
	if !r.stale {
		// The new node copies another's estimate. Then all estimates fall, so that the gaps still sum to zero.
		r.nodes[i].estimate = r.nodes[r.up.nodes[r.up.slot(hash(uint64(i), 0, 0))]].estimate
		r.up.buckets[len(r.up.nodes)] = bucket{keep: 1}
		r.up.nodes = append(r.up.nodes, i)
		r.up.weight++
		r.offset -= (r.nodes[i].estimate + r.offset) / r.up.weight
	}
	return i
}

// Load returns the total size of the keys on a node.
func (r *Router) Load(node int) float64 { return r.nodes[node].load }

// Estimate returns the load that a node believes it would have if the nodes
// that are up were level. A node that is down returns its own load.
func (r *Router) Estimate(node int) float64 {
	r.refresh()
	n := &r.nodes[node]
	if n.down {
		return n.load
	}
	return n.weight * (n.estimate + r.offset)
}

// SetLoad corrects a node's load, for example from a measurement.
func (r *Router) SetLoad(node int, load float64) {
	checkAmount(load)
	n := &r.nodes[node]
	if !n.down && !r.stale {
		r.offset += (load - n.load) / r.up.weight
	}
	n.load = load
}

// Remove takes a key of the given size off a node. A load stops at zero.
func (r *Router) Remove(node int, size float64) {
	checkAmount(size)
	r.SetLoad(node, max(0, r.nodes[node].load-size))
}

// SetDown marks a node down, or up again. A node that is down keeps its load,
// takes no keys and is left out of the average. After any number of changes,
// the next Place or Estimate takes time in proportion to the number of nodes.
func (r *Router) SetDown(node int, down bool) {
	if n := &r.nodes[node]; n.down != down {
		n.down = down
		r.stale = true
	}
}

// refresh catches up with SetDown. It has to visit every node, so it also
// makes the estimates exact.
func (r *Router) refresh() {
	if !r.stale {
		return
	}
	r.stale = false
	r.up.reset(r.nodes)
	r.offset = 0
	for _, i := range r.up.nodes {
		r.nodes[i].estimate = 0
		r.offset += r.nodes[i].load / r.up.weight
	}
}

// checkAmount keeps out values that pooling would spread to every estimate.
func checkAmount(x float64) {
	if x < 0 || math.IsNaN(x) || math.IsInf(x, 0) {
		panic("router: size or load is negative or not finite")
	}
}
