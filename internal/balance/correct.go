package balance

import (
	"cmp"
	"math"
	"slices"
)

const (
	// roundoff is the difference in load that counts as none.
	roundoff = 0.01
	maxScale = 64
)

// An errorRange holds the errors in a node's load, per unit of weight, that would
// explain its reading.
type errorRange struct {
	node   *nodeState
	lo, hi float64
}

// correct compares readings with the counts, given the history slots before
// and after them. A reading may or may not include what was placed and undone
// in between, so it proves the count wrong only if it lies outside that range.
// On an idle node the range is a point and the correction exact.
func (l *ledger) correct(loads readings, from, to int) {
	ranges := make([]errorRange, 0, len(loads))
	for i := range l.nodes {
		a := &l.nodes[i]
		if load, ok := loads[a.key]; ok {
			least := a.base + a.past[from].placed - a.past[to].undone - roundoff
			most := a.base + a.past[to].placed - a.past[from].undone + roundoff
			ranges = append(ranges, errorRange{a, (float64(load) - most) / a.weight(), (float64(load) - least) / a.weight()})
		}
	}

	// Drift that the nodes share, such as expiry, changes no gap. Left in, it
	// would hold every node at the end of its range, where noise pushes it out.
	shared := consensus(ranges)
	for i := range l.nodes {
		l.nodes[i].base += shared * l.nodes[i].weight()
	}
	for _, s := range ranges {
		a := s.node
		drift := cmp.Compare(min(max(shared, s.lo), s.hi), shared)
		// Stalled writes look like drift too, so correct only if two polls in a row agree.
		if drift != 0 && drift == a.drift {
			a.base += ((s.lo+s.hi)/2 - shared) * a.weight()
			a.syncedAt = l.now
		}
		a.drift = drift
	}
}

// consensus returns a point inside as many ranges as possible (Marzullo's
// algorithm), and zero if that is one.
func consensus(ranges []errorRange) float64 {
	los, his := make([]float64, len(ranges)), make([]float64, len(ranges))
	atZero := 0
	for i, s := range ranges {
		los[i], his[i] = s.lo, s.hi
		if s.lo <= 0 && s.hi >= 0 {
			atZero++
		}
	}
	slices.Sort(los)
	slices.Sort(his)
	point, most, ended := 0.0, atZero, 0
	for i, lo := range los {
		for his[ended] < lo {
			ended++
		}
		if inside := i + 1 - ended; inside > most {
			point, most = (lo+his[ended])/2, inside
		}
	}
	return point
}

// growth compares how fast the nodes fill with how fast units are placed.
//
// Proxies that cannot be heard place too, and by the same rule, so with P of
// them it is right to count each placement P times. The same goes for tags of
// many keys, and for keys that take more memory than their request.
type growth struct {
	loads readings // of the previous poll
	total float64  // the cost placed by then
	ratio float64  // between the two polls before this one
}

// scale returns the load that each unit of cost has brought.
func (g *growth) scale(loads readings, total float64) float64 {
	var grown, ratio float64
	for node, load := range loads {
		if before, ok := g.loads[node]; ok {
			grown += float64(load) - float64(before)
		}
	}
	if total > g.total {
		ratio = grown / (total - g.total)
	}
	// The lesser of two polls ignores a spike, and rounding keeps the scale at exactly 1 under noise.
	scale := math.Round(min(ratio, g.ratio))
	*g = growth{loads: loads, total: total, ratio: ratio}
	return min(max(scale, 1), maxScale)
}
