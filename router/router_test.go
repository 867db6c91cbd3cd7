package router

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"
	"pgregory.net/rapid"
)

func equalWeights(n int) []float64 { return slices.Repeat([]float64{1}, n) }

func newRouter(tb testing.TB, weights []float64) *Router {
	tb.Helper()
	r, err := New(weights, Options{})
	if err != nil {
		tb.Fatal(err)
	}
	return r
}

// fill places n keys of size 1. It returns how many each node took, and the
// mean number of rounds.
func fill(r *Router, n int) (took []float64, rounds float64) {
	took = make([]float64, len(r.nodes))
	for range n {
		p, _ := r.Place(r.placed, 1)
		took[p.Node]++
		rounds += float64(p.Rounds)
	}
	return took, rounds / float64(n)
}

func gapOf(loads []float64) float64 {
	var sum float64
	for _, l := range loads {
		sum += l
	}
	return slices.Max(loads) - sum/float64(len(loads))
}

func loadsOf(r *Router) []float64 {
	loads := make([]float64, len(r.nodes))
	for i := range loads {
		loads[i] = r.Load(i)
	}
	return loads
}

func TestNodesFillByWeight(t *testing.T) {
	for _, weights := range [][]float64{{1, 2, 3, 4}, {1, 1, 1, 97}, {0.5, 0.25, 0.25}} {
		var total float64
		for _, w := range weights {
			total += w
		}
		took, _ := fill(newRouter(t, weights), 50_000)
		for i, w := range weights {
			if want := 50_000 * w / total; math.Abs(took[i]-want) > 4 {
				t.Errorf("weights %v: node %d took %v, want %v", weights, i, took[i], want)
			}
		}
	}
}

func TestSizesAreBalanced(t *testing.T) {
	const largest = 1000
	r, rng := newRouter(t, equalWeights(16)), rand.New(rand.NewPCG(1, 1))
	loads := make([]float64, 16)
	for key := range uint64(100_000) {
		size := float64(rng.IntN(largest + 1))
		p, _ := r.Place(key, size)
		loads[p.Node] += size
	}
	if gap := gapOf(loads); gap > 2*largest {
		t.Errorf("gap %v with sizes up to %d", gap, largest)
	}
}

func TestRemovedKeysAreReplaced(t *testing.T) {
	r := newRouter(t, equalWeights(16))
	before, _ := fill(r, 16_000)
	r.Remove(3, 500)
	after, _ := fill(r, 16_000)
	after[3] -= 500
	for i := range after {
		after[i] += before[i]
	}
	if spread := slices.Max(after) - slices.Min(after); spread > 4 {
		t.Errorf("loads %v", after)
	}
}

func TestNodeFarBehindTakesThreeTimesItsShare(t *testing.T) {
	const keys = 32_000
	for _, behind := range []int{1, 4} {
		r := newRouter(t, equalWeights(16))
		for i := behind; i < 16; i++ {
			r.SetLoad(i, 1e6)
		}
		took, _ := fill(r, keys)
		const limit = 3 * keys / 16
		for i := range behind {
			if took[i] > limit+burst || took[i] < 0.95*limit {
				t.Errorf("%d behind: node %d took %v, want about %d", behind, i, took[i], limit)
			}
		}
		if gap := gapOf(took[behind:]); gap > 2 {
			t.Errorf("%d behind: the others have a gap of %v", behind, gap)
		}
	}
}

func TestCapHoldsWhenEveryCandidateIsCapped(t *testing.T) {
	r := newRouter(t, equalWeights(1000))
	took := make([]float64, 1000)
	for range 300 {
		p, _ := r.Place(7, 1) // one key, so always the same few candidates
		took[p.Node]++
	}
	if most := slices.Max(took); most > burst+1 {
		t.Errorf("one node took %v of 300 keys", most)
	}
}

func TestOnlyNodeUpIsFound(t *testing.T) {
	r := newRouter(t, equalWeights(1000))
	for i := range 1000 {
		r.SetDown(i, true)
	}
	if p, ok := r.Place(1, 1); ok {
		t.Fatalf("placed on node %d with every node down", p.Node)
	}
	r.SetDown(617, false)
	if took, _ := fill(r, 100); took[617] != 100 {
		t.Errorf("the only node up took %v of 100 keys", took[617])
	}
}

func TestGapsSumToZero(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		weights := rapid.SliceOfN(rapid.Float64Range(0.1, 100), 1, 40).Draw(t, "weights")
		r, err := New(weights, Options{
			Choices: rapid.IntRange(0, maxChoices).Draw(t, "choices"),
			Retries: rapid.IntRange(0, 5).Draw(t, "retries"),
		})
		if err != nil {
			t.Fatal(err)
		}
		node, amount := rapid.IntRange(0, len(weights)-1), rapid.Float64Range(0, 1000)
		loads, down := make([]float64, len(weights)), make([]bool, len(weights))
		t.Repeat(map[string]func(*rapid.T){
			"place": func(t *rapid.T) {
				size := amount.Draw(t, "size")
				p, ok := r.Place(rapid.Uint64().Draw(t, "key"), size)
				if ok != slices.Contains(down, false) || ok && down[p.Node] {
					t.Fatalf("got %v, %v with down = %v", p, ok, down)
				}
				if ok {
					loads[p.Node] += size
				}
			},
			"remove": func(t *rapid.T) {
				i, size := node.Draw(t, "node"), amount.Draw(t, "size")
				r.Remove(i, size)
				loads[i] = max(0, loads[i]-size)
			},
			"set load": func(t *rapid.T) {
				i := node.Draw(t, "node")
				loads[i] = amount.Draw(t, "load")
				r.SetLoad(i, loads[i])
			},
			"flip": func(t *rapid.T) {
				i := node.Draw(t, "node")
				down[i] = !down[i]
				r.SetDown(i, down[i])
			},
			"check": func(t *rapid.T) {
				var sum float64
				for i := range loads {
					sum += loads[i] - r.Estimate(i)
				}
				if !slices.Equal(loadsOf(r), loads) || math.IsNaN(sum) || math.Abs(sum) > 1e-6 {
					t.Fatalf("loads %v, want %v; gaps sum to %v", loadsOf(r), loads, sum)
				}
			},
		})
	})
}

func TestCandidatesAreDistinct(t *testing.T) {
	r, err := New([]float64{1e9, 1, 1, 1}, Options{Choices: 4})
	if err != nil {
		t.Fatal(err)
	}
	r.refresh()
	for key := range uint64(100) {
		r.drawCandidates(key, 0)
		if got := slices.Sorted(slices.Values(r.candidates)); !slices.Equal(got, []int{0, 1, 2, 3}) {
			t.Fatalf("key %d drew %v", key, got)
		}
	}
}

func TestLotteryDrawsByWeight(t *testing.T) {
	r := newRouter(t, []float64{5, 1, 50, 3, 11})
	r.SetDown(2, true)
	r.refresh()
	got := make([]float64, 5)
	for key := range uint64(100_000) {
		got[r.up.nodes[r.up.draw(hash(key, 0, 0))]]++
	}
	for i, want := range []float64{25_000, 5000, 0, 15_000, 55_000} {
		if math.Abs(got[i]-want) > 4*math.Sqrt(want) {
			t.Errorf("node %d drawn %v times, want about %v", i, got[i], want)
		}
	}
}

func TestHashIsXXH64(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 1000 {
		key, round, choice := rng.Uint64(), rng.IntN(maxRetries), rng.IntN(maxChoices)
		b := binary.LittleEndian.AppendUint64(nil, key)
		b = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(b, uint32(choice)), uint32(round))
		if got, want := hash(key, round, choice), xxhash.Sum64(b); got != want {
			t.Fatalf("hash of %x is %x, want %x", b, got, want)
		}
	}
}

func TestPlaceExceptFindsTheOnlyNodeLeft(t *testing.T) {
	for _, e := range []Estimator{Pooled, Numbered, Sampled} {
		r := withEstimator(t, 8, e)
		for key := range uint64(200) {
			if p, ok := r.PlaceExcept(key, 1, []int{0, 1, 2, 3, 4, 6, 7}); !ok || p.Node != 5 {
				t.Fatalf("estimator %d: got %v, %v", e, p, ok)
			}
		}
		if p, ok := r.PlaceExcept(1, 1, []int{0, 1, 2, 3, 4, 5, 6, 7}); ok {
			t.Errorf("estimator %d: placed on excepted node %d", e, p.Node)
		}
	}
}

func TestPlaceDoesNotAllocate(t *testing.T) {
	r := newRouter(t, equalWeights(1000))
	allocs := testing.AllocsPerRun(200, func() {
		r.SetDown(5, r.placed%2 == 0)
		p, _ := r.Place(r.placed, 1)
		r.Remove(p.Node, 1)
	})
	if allocs != 0 {
		t.Errorf("%v allocations a placement", allocs)
	}
}

func TestBadInputIsRefused(t *testing.T) {
	for _, w := range []float64{0, -1, math.NaN(), math.Inf(1)} {
		if _, err := New([]float64{1, w}, Options{}); err == nil {
			t.Errorf("New accepted weight %v", w)
		}
	}
	for _, o := range []Options{{Choices: -1}, {Choices: maxChoices + 1}, {Retries: -1}, {Retries: maxRetries + 1}, {Estimator: -1}, {Estimator: Sampled + 1}} {
		if _, err := New([]float64{1}, o); err == nil {
			t.Errorf("New accepted %+v", o)
		}
	}
	for _, size := range []float64{-1, math.NaN(), math.Inf(1)} {
		func() {
			defer func() {
				if recover() == nil {
					t.Errorf("Place accepted size %v", size)
				}
			}()
			newRouter(t, equalWeights(2)).Place(1, size)
		}()
	}
}

// BenchmarkFill fills empty nodes, and fails if the result is not level.
func BenchmarkFill(b *testing.B) {
	for _, c := range []struct{ nodes, keys int }{{16, 1_000_000}, {1000, 10_000_000}} {
		b.Run(fmt.Sprintf("nodes=%d/keys=%d", c.nodes, c.keys), func(b *testing.B) {
			var took []float64
			var rounds float64
			for b.Loop() {
				took, rounds = fill(newRouter(b, equalWeights(c.nodes)), c.keys)
			}
			gap := gapOf(took)
			b.ReportMetric(gap, "gap")
			b.ReportMetric(rounds, "rounds/key")
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*c.keys), "ns/key")
			if gap > 2 || rounds >= 2 {
				b.Errorf("gap %.2f, %.2f rounds a key", gap, rounds)
			}
		})
	}
}
