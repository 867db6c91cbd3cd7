package router

// These tests are named for the paper's claims. Where one fails, the test pins
// what happens instead. With -v they print the figures of docs/algorithm.md.

import (
	"math"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"testing"
)

func withEstimator(t *testing.T, nodes int, e Estimator) *Router {
	t.Helper()
	r, err := New(equalWeights(nodes), Options{Estimator: e})
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// lag is the mean of the estimated gaps: how far the estimates trail the true mean.
func lag(r *Router) (mean float64) {
	for i := range r.nodes {
		mean += (r.Load(i) - r.Estimate(i)) / float64(len(r.nodes))
	}
	return mean
}

func TestTheorem1GapIsConstantWhenBallsEqualBins(t *testing.T) {
	for _, e := range []Estimator{Pooled, Numbered, Sampled} {
		for _, n := range []int{2, 16, 1000, 50_000} {
			took, rounds := fill(withEstimator(t, n, e), n)
			if gap := gapOf(took); gap > 2 || rounds >= 2 {
				t.Errorf("estimator %d, %d nodes: gap %v in %.2f rounds a ball", e, n, gap, rounds)
			}
		}
	}
}

func TestTheorem1AndLemma6HoldUnderHeavyLoadWhenPooled(t *testing.T) {
	limit := math.MaxInt
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		limit = 1_000_000 // the detector makes a placement ten times slower
	}
	for _, n := range []int{16, 1000} {
		r := withEstimator(t, n, Pooled)
		var fullest, worst, rounds float64
		for m := 1; m <= min(limit, 10_000*n); m++ {
			p, _ := r.Place(uint64(m), 1)
			fullest, rounds = max(fullest, r.Load(p.Node)), rounds+float64(p.Rounds)
			worst = max(worst, fullest-float64(m)/float64(n))
			if worst > 2 || m >= n && rounds >= 2*float64(m) {
				t.Fatalf("%d nodes, ball %d: gap %.2f in %.2f rounds a ball", n, m, worst, rounds/float64(m))
			}
		}
		t.Logf("%d nodes, %d balls: worst gap after any ball %.2f, %.2f rounds a ball", n, r.placed, worst, rounds/float64(r.placed))
	}
}

func TestTheorem1AndLemma6FailUnderHeavyLoadAsPrinted(t *testing.T) {
	r := withEstimator(t, 16, Numbered)
	fill(r, 100*16)
	early := gapOf(loadsOf(r))
	_, rounds := fill(r, 9900*16)
	late := gapOf(loadsOf(r))
	t.Logf("gap %v at m = 100n and %v at m = 10,000n, %.2f rounds a ball, lag %.1f", early, late, rounds, lag(r))
	if late < 4*early || late < 20 || late > 200 || rounds < 4.9 {
		t.Error("want a gap that grows like √(m/n), and all 5 rounds spent")
	}
}

func TestTheorem1HoldsButLemma6FailsWhenSampled(t *testing.T) {
	r := withEstimator(t, 16, Sampled)
	took, rounds := fill(r, 10_000*16)
	t.Logf("gap %v, %.2f rounds a ball, lag %.1f", gapOf(took), rounds, lag(r))
	if gapOf(took) > 4 || rounds < 4.9 {
		t.Error("want a small gap, and all 5 rounds spent")
	}
}

func TestLemma3EstimatedGapsSumToZeroOnlyWhenPooled(t *testing.T) {
	for e, want := range map[Estimator][2]float64{Pooled: {-1e-9, 1e-9}, Numbered: {5, 50}, Sampled: {200, 500}} {
		r := withEstimator(t, 16, e)
		fill(r, 1000*16)
		if got := lag(r); got < want[0] || got > want[1] {
			t.Errorf("estimator %d: the mean estimated gap is %v, want within %v", e, got, want)
		}
	}
}

func TestLemma2EstimatesAreNearTheMeanWhenPooled(t *testing.T) {
	r := withEstimator(t, 1000, Pooled)
	fill(r, 100*1000)
	for i := range 1000 {
		if got := r.Estimate(i); math.Abs(got-100) > 1.5 {
			t.Fatalf("node %d estimates %v, want about 100", i, got)
		}
	}
}

func TestAlgorithm1IsAsPrinted(t *testing.T) {
	const n, d, gamma = 10, 2, 4
	r, dice := withEstimator(t, n, Numbered), withEstimator(t, n, Numbered)
	dice.refresh()
	var load, average [n]float64
	gap := func(i int) float64 { return load[i] - average[i] }
	for j := 1; j <= 5000; j++ {
		for loop := 0; loop <= gamma; loop++ {
			dice.drawCandidates(uint64(j), loop)
			if slices.ContainsFunc(dice.candidates, func(i int) bool { return gap(i) <= 0 }) {
				break
			}
		}
		bin := dice.candidates[0]
		if gap(dice.candidates[1]) < gap(bin) {
			bin = dice.candidates[1]
		}
		load[bin]++
		for _, i := range dice.candidates {
			if average[i] <= math.Ceil(float64(j)/n) {
				average[i] += 1.0 / d
			}
		}
		if p, _ := r.Place(uint64(j), 1); p.Node != bin || r.Estimate(bin) != average[bin] {
			t.Fatalf("ball %d went to bin %d, want %d", j, p.Node, bin)
		}
	}
}

func TestTheorem2WeightedGapIsConstantOnlyWithoutNumbering(t *testing.T) {
	for e, want := range map[Estimator][2]float64{Pooled: {0, 2}, Sampled: {0, 4}, Numbered: {10, 200}} {
		r, rng := withEstimator(t, 16, e), rand.New(rand.NewPCG(1, 1))
		for key := range uint64(10_000 * 16) {
			r.Place(key, 2*rng.Float64())
		}
		gap := gapOf(loadsOf(r))
		t.Logf("estimator %d: gap %.1f", e, gap)
		if gap < want[0] || gap > want[1] {
			t.Errorf("estimator %d: want a gap within %v", e, want)
		}
	}
}

func TestTheorem3SumLevelsEachDimensionOnlyWhenBallsEqualBins(t *testing.T) {
	const n, dimensions = 100, 8
	for perBin, want := range map[int][2]float64{1: {0, 2}, 100: {8, 30}, 1000: {25, 100}} {
		v, rng := newVector(t, Sum), rand.New(rand.NewPCG(1, 1))
		for range n {
			v.Add(slices.Repeat([]float64{1e9}, dimensions))
		}
		for key := range uint64(perBin * n) {
			ball := make([]float64, dimensions)
			for _, d := range rng.Perm(dimensions)[:2] {
				ball[d] = 1
			}
			v.Place(key, ball, nil)
		}
		var worst float64
		for d := range dimensions {
			loads := make([]float64, n)
			for i := range loads {
				loads[i] = v.nodes[i][d].use
			}
			worst = max(worst, gapOf(loads))
		}
		sums := gapOf(loadsOf(v.router))
		t.Logf("m = %dn: gap %.1f in the worst dimension, %v in the sum", perBin, worst, sums)
		if worst < want[0] || worst > want[1] || sums > 4 {
			t.Errorf("m = %dn: want the first within %v, and the second at most 4", perBin, want)
		}
	}
}

// placeBatch places n balls at once, and returns the number of rounds.
func placeBatch(t *testing.T, r *Router, n int) (rounds int) {
	t.Helper()
	keys := make([]uint64, n)
	for i := range keys {
		keys[i] = r.placed + uint64(i)
	}
	placements, _ := r.PlaceParallel(keys, 1)
	accepted := map[[2]int]bool{}
	for _, p := range placements {
		accepted[[2]int{p.Node, p.Rounds}], rounds = true, max(rounds, p.Rounds)
	}
	if len(accepted) != n {
		t.Fatalf("%d balls filled %d pairs of node and round, want one each", n, len(accepted))
	}
	return rounds
}

func TestTheorem4ParallelRoundsGrowLikeLogLogN(t *testing.T) {
	for _, e := range []Estimator{Pooled, Numbered, Sampled} {
		for _, n := range []int{16, 256, 65_536} {
			r := withEstimator(t, n, e)
			rounds, logLog := placeBatch(t, r, n), math.Log2(math.Log2(float64(n)))
			gap := gapOf(loadsOf(r))
			t.Logf("estimator %d, %d nodes: %d rounds, gap %v", e, n, rounds, gap)
			if math.Abs(float64(rounds)-logLog) > 1 || gap > 2 {
				t.Errorf("want %v rounds, give or take 1, and a gap of at most 2", logLog)
			}
		}
	}
}

func TestTheorem4ParallelGapIsConstantUnderHeavyLoadOnlyWithoutNumbering(t *testing.T) {
	for e, want := range map[Estimator][2]float64{Pooled: {0, 2}, Sampled: {0, 3}, Numbered: {8, 50}} {
		r := withEstimator(t, 16, e)
		for range 1000 {
			placeBatch(t, r, 16)
		}
		gap := gapOf(loadsOf(r))
		t.Logf("estimator %d: gap %v", e, gap)
		if gap < want[0] || gap > want[1] {
			t.Errorf("estimator %d: want a gap within %v", e, want)
		}
	}
}
