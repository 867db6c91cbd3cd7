package router

// PlaceParallel places keys that arrive together, by the paper's Algorithm 2.
// In each round every waiting key asks the better of its candidates, all by
// the same loads, and each node accepts one key. A Placement's Rounds is the
// round that accepted it. The cap on a node's share does not apply.
//
// For m keys on n nodes it takes at least m/n rounds, and time in proportion
// to m²/n, so give it about n keys at once. It reports false if no node is up.
func (r *Router) PlaceParallel(keys []uint64, size float64) ([]Placement, bool) {
	checkAmount(size)
	r.refresh()
	if len(r.up.nodes) == 0 {
		return nil, false
	}
	placements := make([]Placement, len(keys))
	waiting := make([]int, len(keys))
	for k := range waiting {
		waiting[k] = k
	}
	lastAccepted := make([]int, len(r.nodes)) // by node, the round
	for round := 1; len(waiting) > 0; round++ {
		for _, k := range waiting {
			r.drawCandidates(keys[k], round-1)
			best := r.candidates[0]
			for _, i := range r.candidates[1:] {
				if r.gap(i) < r.gap(best) {
					best = i
				}
			}
			placements[k] = Placement{Node: best, Rounds: round, Probes: round * len(r.candidates)}
		}
		refused := waiting[:0]
		for _, k := range waiting {
			node := placements[k].Node
			if lastAccepted[node] == round {
				refused = append(refused, k)
				continue
			}
			lastAccepted[node] = round
			r.nodes[node].load += size
			r.drawCandidates(keys[k], round-1)
			r.raiseEstimates(hash(keys[k], round, 0), size)
		}
		waiting = refused
	}
	return placements, true
}
