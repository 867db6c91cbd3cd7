package balance

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
)

// sizeLaws turn a uniform number in [0, 1) into a key's size. Each has mean 1.
var sizeLaws = map[string]func(u float64) float64{
	"unit":    func(float64) float64 { return 1 },
	"uniform": func(u float64) float64 { return 2 * u },
	// Pareto with shape 1.5, whose variance is infinite.
	"heavy": func(u float64) float64 { return math.Pow(1-u, -1/1.5) / 3 },
}

// work is the keys of a run. They are computed from their numbers, so that
// 100 million need no memory, unless they come from a trace.
type work struct {
	keys     int
	key      func(i int) string
	size     func(i int) float64
	meanSize float64
}

func syntheticWork(keys int, law string, seed uint64) work {
	prefix, size := fmt.Sprintf("key:%d:", seed), sizeLaws[law]
	return work{
		keys:     keys,
		key:      func(i int) string { return prefix + strconv.Itoa(i) },
		size:     func(i int) float64 { return size(uniform(seed, 0, i)) },
		meanSize: 1,
	}
}

// uniform is the i-th number, in [0, 1), of one of a seed's streams.
func uniform(seed uint64, stream, i int) float64 {
	const odd = 0x9e3779b97f4a7c15 // spreads neighbouring numbers apart
	return float64(rand.NewPCG((seed<<8+uint64(stream))*odd, uint64(i)*odd).Uint64()>>11) / (1 << 53)
}

// makeNodes names n nodes. Mixed ones have the weights 1, 2 and 4 in turn.
func makeNodes(n int, mixed bool, seed uint64) []node {
	nodes := make([]node, n)
	for i := range nodes {
		nodes[i] = node{name: fmt.Sprintf("node-%d.pool-%d", i, seed), weight: 1}
		if mixed {
			nodes[i].weight <<= i % 3
		}
	}
	return nodes
}
