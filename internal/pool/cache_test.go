package pool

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
	units, c, want := crowded(60), newCache(1000), map[store.Unit]uint32{}
	for range 20_000 {
		u, id := units[r.IntN(len(units))], 1+r.Uint32N(5)
		switch n := r.IntN(1000); {
		case n < 550:
			c.put(u, id)
			want[u] = id
		case n < 998:
			c.drop(u)
			delete(want, u)
		default:
			c.dropNode(id)
			for u := range want {
				if want[u] == id {
					delete(want, u)
				}
			}
		}
		for _, u := range units {
			if got := c.get(u); got != want[u] || c.count != len(want) {
				t.Fatalf("unit %d is on %d, want %d; %d entries, want %d", u, got, want[u], c.count, len(want))
			}
		}
	}
}

func TestCacheReadersNeverSeeAWrongNode(t *testing.T) {
	units, c := crowded(40), newCache(30)
	var stop atomic.Bool
	var reader sync.WaitGroup
	reader.Go(func() {
		for !stop.Load() {
			for i, u := range units {
				if id := c.get(u); id != 0 && id != uint32(i+1) {
					t.Errorf("unit %d is on %d", i, id)
				}
			}
		}
	})
	r := rand.New(rand.NewPCG(3, 4))
	for range 50_000 {
		i := r.IntN(len(units))
		c.put(units[i], uint32(i+1))
		c.drop(units[r.IntN(len(units))])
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
	before, c := heap(), newCache(count)
	for i := range count {
		c.put(unit(i), 1)
	}
	each := (heap() - before) / count
	for i := 0; b.Loop(); i++ {
		c.get(unit(i))
	}
	b.ReportMetric(each, "B/key")
}

func TestAnAnswerReadUnderARingDoesNotOutliveIt(t *testing.T) {
	b := Batch{}
	b.Look(1)
	b.ring = true
	if _, trusted := b.Answer(&View{Layout: &Layout{}}, 1); trusted {
		t.Error("a key that was not yet recorded would read as absent")
	}
}

func TestALateAnswerIsTrustedOnlyIfItsUnitIsKnownUnchanged(t *testing.T) {
	changed := func(after, seq uint64, u store.Unit) *Change {
		return &Change{after: after, seq: seq, units: map[store.Unit]struct{}{u: {}}}
	}
	v := &View{Layout: &Layout{}, Seq: 8, recent: []*Change{changed(4, 5, 1), changed(5, 8, 2)}}
	for _, c := range []struct {
		read    uint64
		unit    store.Unit
		trusted bool
	}{{9, 2, true}, {8, 2, true}, {7, 2, false}, {5, 1, true}, {4, 1, false}, {4, 3, true}, {3, 3, false}} {
		b := Batch{}
		b.Look(c.unit)
		b.seq = c.read
		if _, trusted := b.Answer(v, c.unit); trusted != c.trusted {
			t.Errorf("%+v", c)
		}
	}
}
