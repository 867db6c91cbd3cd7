package router

import "slices"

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

// leastCapped serves the rare key whose every candidate is out of quota or
// excepted. It returns -1 if every node is excepted.
func (r *Router) leastCapped(except []int) int {
	best := -1
	for _, i := range r.up.nodes {
		if (best < 0 || r.quotaOf(i) > r.quotaOf(best)) && !slices.Contains(except, i) {
			best = i
		}
	}
	return best
}
