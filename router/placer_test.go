package router

import (
	"errors"
	"maps"
	"runtime"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

func newPlacer(tb testing.TB, nodes int) *Placer {
	tb.Helper()
	p := new(Placer)
	for _, name := range numbered("n", nodes) {
		if err := p.Add(name, 1); err != nil {
			tb.Fatal(err)
		}
	}
	return p
}

func TestPlacerKeepsEveryHolderThatRemains(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var p Placer
		nodes, held := map[string]bool{}, map[string][]string{}
		node, key := rapid.SampledFrom(numbered("n", 5)), rapid.SampledFrom(numbered("k", 6))
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				name := node.Draw(t, "node")
				if err := p.Add(name, rapid.IntRange(1, maxPlacerWeight).Draw(t, "weight")); err != nil {
					t.Fatal(err)
				}
				nodes[name] = true
			},
			"remove": func(t *rapid.T) {
				name := node.Draw(t, "node")
				p.Remove(name)
				delete(nodes, name)
				for k := range held {
					held[k] = slices.DeleteFunc(held[k], func(s string) bool { return s == name })
				}
			},
			"release": func(t *rapid.T) {
				k := key.Draw(t, "key")
				p.Release(k)
				delete(held, k)
			},
			"get": func(t *rapid.T) {
				k, n := key.Draw(t, "key"), rapid.IntRange(1, 3).Draw(t, "n")
				got, err := p.GetN(k, n)
				if n > len(nodes) && errors.Is(err, ErrTooFewNodes) {
					return
				}
				kept := min(n, len(held[k]))
				if len(slices.Compact(slices.Sorted(slices.Values(got)))) != n || !slices.Equal(got[:kept], held[k][:kept]) {
					t.Fatalf("got %v, %v after %v", got, err, held[k])
				}
				held[k] = append(held[k], got[kept:]...)
			},
			"": func(t *rapid.T) {
				want := map[string]int{}
				for name := range nodes {
					want[name] = 0
				}
				for _, names := range held {
					for _, name := range names {
						want[name]++
					}
				}
				if got := p.Loads(); !maps.Equal(got, want) {
					t.Fatalf("loads %v, want %v", got, want)
				}
			},
		})
	})
}

func TestPlacerLevelsReplicasNewNodesAndHoles(t *testing.T) {
	p, keys := newPlacer(t, 7), numbered("k", 12_000)
	place := func(keys []string) {
		for _, key := range keys {
			if _, err := p.GetN(key, 3); err != nil {
				t.Fatal(err)
			}
		}
	}
	place(keys[:3000])
	if err := p.Add("late", 1); err != nil {
		t.Fatal(err)
	}
	place(keys[3000:6000])
	for _, key := range keys[:1000] {
		if node, _ := p.Get(key); node == "n0" {
			p.Release(key)
		}
	}
	place(keys[6000:])
	if loads := slices.Collect(maps.Values(p.Loads())); slices.Max(loads)-slices.Min(loads) > 4 {
		t.Errorf("loads %v", loads)
	}
}

func TestPlacerGoroutinesAgree(t *testing.T) {
	p, keys := newPlacer(t, 4), numbered("k", 2000)
	answers := make([][]string, 4)
	var wg sync.WaitGroup
	for g := range answers {
		wg.Go(func() {
			for i, key := range keys {
				node, err := p.Get(key)
				if err := errors.Join(err, p.Add("n0", 1+i%2)); err != nil {
					t.Error(err)
				}
				p.Release("absent")
				answers[g] = append(answers[g], node)
			}
		})
	}
	wg.Wait()
	for _, got := range answers[1:] {
		if !slices.Equal(got, answers[0]) {
			t.Fatal("two goroutines got different nodes for a key")
		}
	}
}

func TestPlacerRefusesBadInput(t *testing.T) {
	p := newPlacer(t, 10)
	_, none := p.GetN("k", 0)
	_, many := p.GetN("k", maxReplicas+1)
	for i, err := range []error{none, many, p.Add("", 1), p.Add("a", 0), p.Add("a", maxPlacerWeight+1)} {
		if err == nil {
			t.Errorf("case %d was accepted", i)
		}
	}
}

// BenchmarkPlacer places a million keys on 16 nodes, then looks each up.
func BenchmarkPlacer(b *testing.B) {
	keys := numbered("user:", 1_000_000)
	var p *Placer
	getAll := func(b *testing.B, fresh bool) {
		for b.Loop() {
			if fresh {
				p = newPlacer(b, 16)
			}
			for _, key := range keys {
				if _, err := p.Get(key); err != nil {
					b.Fatal(err)
				}
			}
		}
		b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(keys)), "ns/key")
	}
	heap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	b.Run("new", func(b *testing.B) {
		p = nil
		before := heap()
		getAll(b, true)
		b.ReportMetric((heap()-before)/float64(len(keys)), "B/key")
	})
	b.Run("known", func(b *testing.B) { getAll(b, p == nil) })
}
