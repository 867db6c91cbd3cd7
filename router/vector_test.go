package router

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func newVector(t *testing.T, m Measure) *Vector {
	t.Helper()
	v, err := NewVector(m, Options{})
	if err != nil {
		t.Fatal(err)
	}
	return v
}

func TestVectorRefusesOnlyWhenNoNodeSuits(t *testing.T) {
	type model struct {
		capacity, use [3]float64
		down          bool
	}
	rapid.Check(t, func(rt *rapid.T) {
		v := newVector(t, rapid.SampledFrom([]Measure{LargestShare, Sum}).Draw(rt, "measure"))
		var nodes []model
		vector := func(t *rapid.T, most int) (short []float64, full [3]float64) {
			for _, x := range rapid.SliceOfN(rapid.IntRange(0, most), 0, 3).Draw(t, "amounts") {
				short = append(short, float64(x))
			}
			copy(full[:], short)
			return short, full
		}
		anyNode := func(t *rapid.T) int {
			if len(nodes) == 0 {
				t.Skip()
			}
			return rapid.IntRange(0, len(nodes)-1).Draw(t, "node")
		}
		rt.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				capacity, full := vector(t, 20)
				v.Add(capacity)
				nodes = append(nodes, model{capacity: full})
			},
			"set": func(t *rapid.T) {
				i := anyNode(t)
				var capacity, use []float64
				capacity, nodes[i].capacity = vector(t, 20)
				use, nodes[i].use = vector(t, 10)
				v.Set(i, capacity, use)
			},
			"flip": func(t *rapid.T) {
				i := anyNode(t)
				nodes[i].down = !nodes[i].down
				v.SetDown(i, nodes[i].down)
			},
			"remove": func(t *rapid.T) {
				i := anyNode(t)
				demand, _ := vector(t, 5)
				v.Remove(i, demand)
				for d, x := range demand {
					nodes[i].use[d] = max(0, nodes[i].use[d]-x)
				}
			},
			"place": func(t *rapid.T) {
				demand, _ := vector(t, 5)
				every := rapid.IntRange(1, 3).Draw(t, "every")
				var suitable []int
				for i, n := range nodes {
					suits := !n.down && i%every == 0
					for d, x := range demand {
						suits = suits && (x == 0 || n.use[d]+x <= n.capacity[d])
					}
					if suits {
						suitable = append(suitable, i)
					}
				}
				p, ok := v.Place(rapid.Uint64().Draw(t, "key"), demand, func(i int) bool { return i%every == 0 })
				if ok != (len(suitable) > 0) || ok && !slices.Contains(suitable, p.Node) {
					t.Fatalf("got %v, %v when %v suit", p, ok, suitable)
				}
				for d := 0; ok && d < len(demand); d++ {
					nodes[p.Node].use[d] += demand[d]
				}
				if got := lag(v.router); math.IsNaN(got) || math.Abs(got) > 1e-9 {
					t.Fatalf("the mean estimated gap is %v", got)
				}
			},
		})
	})
}

func TestVectorLevelsMixedNodesInFewProbes(t *testing.T) {
	for _, n := range []int{100, 10_000} {
		v, rng := newVector(t, LargestShare), rand.New(rand.NewPCG(1, 1))
		for i := range n {
			scale := float64(int(1) << (i % 3))
			v.Add([]float64{32 * scale, 128 * scale})
		}
		probes, keys := 0, 15*n
		for key := range uint64(keys) {
			p, ok := v.Place(key, []float64{float64(1 + rng.IntN(4)), float64(1 + rng.IntN(16))}, nil)
			if !ok {
				t.Fatalf("%d nodes: key %d refused", n, key)
			}
			probes += p.Probes
		}
		// The largest key is an eighth of the smallest node.
		if gap := gapOf(loadsOf(v.router)); gap > 0.15 || probes > 4*keys {
			t.Errorf("%d nodes: gap %.2f in %.1f probes a key", n, gap, float64(probes)/float64(keys))
		}
	}
}

func TestVectorRefusesBadInput(t *testing.T) {
	if _, err := NewVector(Sum+1, Options{}); err == nil {
		t.Error("accepted an unknown measure")
	}
	for _, bad := range [][]float64{{-1}, {math.NaN()}, {2e18}, make([]float64, maxDimensions+1)} {
		func() {
			defer func() {
				if recover() == nil {
					t.Errorf("accepted %d amounts from %v", len(bad), bad[0])
				}
			}()
			newVector(t, Sum).Add(bad)
		}()
	}
}
