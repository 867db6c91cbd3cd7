package balance

import (
	"math/rand/v2"

	"github.com/ideaproxy/ideaproxy/router"
)

func newIdea(e router.Estimator) func([]node, float64) chooser {
	return func(nodes []node, _ float64) chooser {
		weights := make([]float64, len(nodes))
		for i, n := range nodes {
			weights[i] = float64(n.weight)
		}
		r, err := router.New(weights, router.Options{Estimator: e})
		if err != nil {
			panic(err) // the flags' limits are inside the router's
		}
		return r
	}
}

// A loadTable holds the loads for the rivals that choose by load.
type loadTable struct {
	loads, shares []float64 // a share is a fraction of the total weight
	total         float64
	slots         []int32 // each node, once for each unit of its weight
}

func newLoadTable(nodes []node) loadTable {
	l, weight := loadTable{loads: make([]float64, len(nodes))}, totalWeight(nodes)
	for i, n := range nodes {
		l.shares = append(l.shares, float64(n.weight)/float64(weight))
		for range n.weight {
			l.slots = append(l.slots, int32(i))
		}
	}
	return l
}

func (l *loadTable) Load(node int) float64 { return l.loads[node] }

func (l *loadTable) SetLoad(node int, load float64) {
	l.total += load - l.loads[node]
	l.loads[node] = load
}

// draw takes a node, by weight, from a key's own random sequence.
func (l *loadTable) draw(sequence *rand.PCG) int {
	return int(l.slots[sequence.Uint64()>>32*uint64(len(l.slots))>>32])
}

func (l *loadTable) put(node, probes int, size float64) (router.Placement, bool) {
	l.SetLoad(node, l.loads[node]+size)
	return router.Placement{Node: node, Probes: probes}, true
}

// greedy is Greedy[2] of Azar et al.: the less loaded of two distinct nodes.
type greedy struct{ loadTable }

func newGreedy(nodes []node, _ float64) chooser { return &greedy{newLoadTable(nodes)} }

func (g *greedy) Place(key uint64, size float64) (router.Placement, bool) {
	sequence := rand.NewPCG(key, key)
	a, b := g.draw(sequence), g.draw(sequence)
	for a == b {
		b = g.draw(sequence)
	}
	if g.loads[b]*g.shares[a] < g.loads[a]*g.shares[b] {
		a = b
	}
	return g.put(a, 2, size)
}

// adaptive is the rule of Berenbrink et al. (2013): the i-th key draws until a
// node is under i/n + 1. With sizes, the 1 is a key of the mean size.
type adaptive struct {
	loadTable
	slack float64
}

func newAdaptive(nodes []node, meanSize float64) chooser {
	return &adaptive{newLoadTable(nodes), meanSize}
}

func (a *adaptive) Place(key uint64, size float64) (router.Placement, bool) {
	sequence := rand.NewPCG(key, key)
	for probes := 1; ; probes++ {
		if i := a.draw(sequence); a.loads[i] < (a.total+size)*a.shares[i]+a.slack {
			return a.put(i, probes, size)
		}
	}
}

// bounded is consistent hashing with bounded loads, of Mirrokni et al.: a key
// walks the circle to the first node under 1.25 times its share.
type bounded struct {
	loadTable
	circle circle
}

func newBounded(nodes []node, _ float64) chooser {
	return &bounded{newLoadTable(nodes), newCircle(nodes)}
}

func (b *bounded) Place(key uint64, size float64) (router.Placement, bool) {
	at := b.circle.find(uint32(key))
	for probes := 1; ; probes++ {
		// An empty node always has room, even when every key so far has size 0.
		if i := int(b.circle[at].node); b.loads[i] == 0 || b.loads[i] < 1.25*(b.total+size)*b.shares[i] {
			return b.put(i, probes, size)
		}
		at = (at + 1) % len(b.circle)
	}
}
