package router

import (
	"fmt"
	"math"
	"slices"
)

// Limits on the vectors of a [Vector].
const (
	maxDimensions = 1024
	maxAmount     = 1e18
)

// A Measure reduces a node's use of several resources to one load.
type Measure int

const (
	// LargestShare is the greatest fraction of its capacity that a node uses
	// of any resource. It suits nodes of mixed size.
	LargestShare Measure = iota

	// Sum adds up the resources, as the paper does. It suits equal nodes and
	// resources counted in like units.
	Sum
)

// A Vector places keys that need several resources, such as virtual machines,
// on nodes of limited capacity, which are numbered from zero. It is not safe
// for concurrent use.
//
// A capacity, use or demand has one amount for each resource, and is zero past
// its end, so a new resource can appear at any time. The methods panic on a
// node out of range, on more than 1,024 amounts, and on an amount outside 0 to
// 1e18. They keep no slice they are given.
type Vector struct {
	router  *Router // every weight is 1, and every load is the node's measure
	measure Measure
	nodes   [][]resource
}

type resource struct{ capacity, use float64 }

// NewVector returns a Vector with no nodes.
func NewVector(measure Measure, opts Options) (*Vector, error) {
	if measure != LargestShare && measure != Sum {
		return nil, fmt.Errorf("router: unknown measure %d", measure)
	}
	r, err := New(nil, opts)
	if err != nil {
		return nil, err
	}
	return &Vector{router: r, measure: measure}, nil
}

// Add adds an empty node and returns its number. It panics past 2²⁴ nodes.
func (v *Vector) Add(capacity []float64) int {
	checkVector(capacity)
	if len(v.nodes) == maxNodes {
		panic("router: too many nodes")
	}
	v.nodes = append(v.nodes, nil)
	node := v.router.grow()
	v.Set(node, capacity, nil)
	return node
}

// Set resizes a node, or corrects its use. The use may exceed the capacity.
func (v *Vector) Set(node int, capacity, use []float64) {
	checkVector(capacity)
	checkVector(use)
	n := max(len(capacity), len(use))
	resources := slices.Grow(v.nodes[node][:0], n)[:n]
	clear(resources)
	for d, amount := range capacity {
		resources[d].capacity = amount
	}
	for d, amount := range use {
		resources[d].use = amount
	}
	v.nodes[node] = resources
	v.router.SetLoad(node, v.measureOf(node))
}

// SetDown is [Router.SetDown].
func (v *Vector) SetDown(node int, down bool) { v.router.SetDown(node, down) }

// Load returns a node's load by the Vector's measure.
func (v *Vector) Load(node int) float64 { return v.router.Load(node) }

// Place chooses a node that is up, has room for the demand and is eligible,
// and adds the demand to its use. A nil eligible allows every node; otherwise
// it is asked only about nodes with room, and must not call the Vector.
//
// If the retries find no such node, Place searches them all, so false means
// that there is none. Only that search takes time in proportion to their number.
func (v *Vector) Place(key uint64, demand []float64, eligible func(node int) bool) (Placement, bool) {
	checkVector(demand)
	r := v.router
	r.refresh()
	if len(r.up.nodes) == 0 {
		return Placement{}, false
	}
	suits := func(i int) bool { return v.fits(i, demand) && (eligible == nil || eligible(i)) }

	// Loads are compared without the demand. With it, large nodes would always
	// look best, fill first, and leave no room for large keys.
	p := r.choose(key, suits)
	if p.Node < 0 {
		p.Probes += len(r.up.nodes)
		p.Node = r.search(suits)
		if p.Node < 0 {
			return p, false
		}
	}
	for d := range min(len(demand), len(v.nodes[p.Node])) {
		v.nodes[p.Node][d].use += demand[d]
	}
	before := r.nodes[p.Node].load
	r.nodes[p.Node].load = v.measureOf(p.Node)
	r.raiseEstimates(hash(key, p.Rounds, 0), r.nodes[p.Node].load-before)
	return p, true
}

// Remove takes a demand off a node. Each use stops at zero.
func (v *Vector) Remove(node int, demand []float64) {
	checkVector(demand)
	resources := v.nodes[node]
	for d := range min(len(demand), len(resources)) {
		resources[d].use = max(0, resources[d].use-demand[d])
	}
	v.router.SetLoad(node, v.measureOf(node))
}

func (v *Vector) fits(node int, demand []float64) bool {
	resources := v.nodes[node]
	for d, amount := range demand {
		if amount > 0 && (d >= len(resources) || resources[d].use+amount > resources[d].capacity) {
			return false
		}
	}
	return true
}

func (v *Vector) measureOf(node int) (load float64) {
	for _, r := range v.nodes[node] {
		if v.measure == Sum {
			load += r.use
		} else if r.use > 0 {
			// Overfull counts as full: a huge share would swamp the average.
			load = max(load, min(1, r.use/r.capacity))
		}
	}
	return load
}

// search returns the eligible node with the lowest gap, or -1.
func (r *Router) search(eligible func(node int) bool) int {
	best, lowest := -1, math.Inf(1)
	for _, i := range r.up.nodes {
		if gap := r.gap(i); gap < lowest && eligible(i) {
			best, lowest = i, gap
		}
	}
	return best
}

func checkVector(amounts []float64) {
	if len(amounts) > maxDimensions {
		panic("router: more than 1,024 resources")
	}
	for _, x := range amounts {
		if x < 0 || x > maxAmount || math.IsNaN(x) {
			panic("router: amount of a resource is outside 0 to 1e18")
		}
	}
}
