package cache

import (
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ideaproxy/ideaproxy/store"
)

// crowded returns units that all fall in one shard.
func crowded(count int) (units []store.Unit) {
	for u := store.Unit(0); len(units) < count; u++ {
		if at, _ := locate(u); at == 0 {
			units = append(units, u)
		}
	}
	return units
}

func TestCacheAgreesWithAMap(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	units, c, want := crowded(60), New(1000), map[store.Unit]uint32{}
	for range 20_000 {
		u, id := units[r.IntN(len(units))], 1+r.Uint32N(5)
		switch n := r.IntN(1000); {
		case n < 550:
			c.Put(u, id)
			want[u] = id
		case n < 998:
			c.Drop(u)
			delete(want, u)
		default:
			c.DropNode(id)
			for u := range want {
				if want[u] == id {
					delete(want, u)
				}
			}
		}
		for _, u := range units {
			if got := c.Get(u); got != want[u] || c.count != len(want) {
				t.Fatalf("unit %d is on %d, want %d; %d entries, want %d", u, got, want[u], c.count, len(want))
			}
		}
	}
}

func TestCacheReadersNeverSeeAWrongNode(t *testing.T) {
	units, c := crowded(40), New(30)
	var stop atomic.Bool
	var reader sync.WaitGroup
	reader.Go(func() {
		for !stop.Load() {
			for i, u := range units {
				if id := c.Get(u); id != 0 && id != uint32(i+1) {
					t.Errorf("unit %d is on %d", i, id)
				}
			}
		}
	})
	r := rand.New(rand.NewPCG(3, 4))
	for range 50_000 {
		i := r.IntN(len(units))
		c.Put(units[i], uint32(i+1))
		c.Drop(units[r.IntN(len(units))])
	}
	stop.Store(true)
	reader.Wait()
}

// BenchmarkCache reports the heap that a million entries take, and the time of a hit.
func BenchmarkCache(b *testing.B) {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	const count = 1_000_000
	unit := func(i int) store.Unit { return store.Unit(rand.NewPCG(uint64(i%count), 0).Uint64()) }
	before, c := heap(), New(count)
	for i := range count {
		c.Put(unit(i), 1)
	}
	each := (heap() - before) / count
	for i := 0; b.Loop(); i++ {
		c.Get(unit(i))
	}
	b.ReportMetric(each, "B/key")
}
