package balance

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/ideaproxy/ideaproxy/cluster"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A farm stands in for the Redis nodes. Node i has id i and the name "n<i>".
// One with a negative load does not answer.
type farm struct {
	nodes []Node
	loads []atomic.Int64
	index map[string]int
}

func newFarm(n int) *farm {
	f := &farm{loads: make([]atomic.Int64, n), index: map[string]int{}}
	for i := range n {
		f.nodes = append(f.nodes, Node{ID: uint32(i), Name: fmt.Sprint("n", i), Weight: 1})
		f.index[f.nodes[i].Name] = i
	}
	return f
}

func (f *farm) read(ctx context.Context, name string) (Reading, error) {
	load := f.loads[f.index[name]].Load()
	if load < 0 {
		<-ctx.Done()
		return Reading{}, errors.New("no answer")
	}
	return Reading{Keys: load, Bytes: 100 * load}, nil
}

func (f *farm) balancer(opts Options) *Balancer {
	if opts.Read == nil {
		opts.Read = f.read
	}
	b := New(opts)
	b.SetNodes(f.nodes)
	for _, n := range f.nodes {
		b.SetOpen(n.ID, true)
	}
	return b
}

// run runs b until the test ends.
func run(t *testing.T, b *Balancer) {
	t.Helper()
	var wg sync.WaitGroup
	wg.Go(func() { b.Run(t.Context()) })
	t.Cleanup(wg.Wait)
}

func place(b *Balancer, units, size int) map[uint32]int {
	took := map[uint32]int{}
	for unit := range uint64(units) {
		if id, ok := b.Place(unit, size); ok {
			took[id]++
		}
	}
	return took
}

func (b *Balancer) loadOf(id uint32) float64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return math.Round(b.ledger.nodes[b.ledger.byID[id]].load())
}

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	poll, deadline := time.Tick(10*time.Millisecond), time.After(15*time.Second)
	for !ok() {
		select {
		case <-poll:
		case <-deadline:
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func TestNodesAreKnownByName(t *testing.T) {
	b := New(Options{})
	b.SetNodes([]Node{{1, "a", 1}, {2, "b", 3}})
	b.SetOpen(99, true)
	b.Undo(99, 0)
	if took := place(b, 10, 0); len(took) > 0 {
		t.Fatalf("closed nodes took %v", took)
	}

	b.SetOpen(1, true)
	place(b, 100, 0)
	b.SetNodes([]Node{{7, "c", 1}, {8, "b", 3}, {9, "a", 1}})
	b.SetOpen(8, true)
	if took := place(b, 700, 0); took[7] != 0 || took[9] < 99 || took[9] > 101 {
		t.Errorf("took %v, want 600 on b and 100 more on a", took)
	}
}

func TestUndoneBytesAreReplaced(t *testing.T) {
	b := newFarm(2).balancer(Options{Bytes: true})
	place(b, 200, 500)
	b.Undo(1, 5000)
	if took := place(b, 100, 50); took[1] < 90 {
		t.Errorf("took %v, want nearly all on node 1", took)
	}
}

func TestRefreshBelievesTheNodesThatAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFarm(3)
		keys, bytes := f.balancer(Options{}), f.balancer(Options{Bytes: true})
		before := place(keys, 300, 0)
		f.loads[0].Store(400)
		f.loads[2].Store(-1)
		keys.Refresh(t.Context())
		bytes.Refresh(t.Context())
		if keys.loadOf(0) != 400 || keys.loadOf(1) != 0 || keys.loadOf(2) != float64(before[2]) || bytes.loadOf(0) != 40_000 {
			t.Errorf("keys %v %v %v, bytes %v", keys.loadOf(0), keys.loadOf(1), keys.loadOf(2), bytes.loadOf(0))
		}
		if took := place(keys, 30, 0); took[0] > 1 {
			t.Errorf("took %v, want none on the fullest node", took)
		}
	})
}

func TestRunCorrectsDriftWhileANodeHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFarm(3)
		f.loads[0].Store(77)
		f.loads[2].Store(-1)
		b := f.balancer(Options{})
		run(t, b)
		eventually(t, "the load is right", func() bool { return b.loadOf(0) == 77 && b.loadOf(1) == 0 })
	})
}

func TestPlaceDoesNotAllocate(t *testing.T) {
	b := newFarm(16).balancer(Options{})
	var unit uint64
	allocs := testing.AllocsPerRun(1000, func() {
		unit++
		id, _ := b.Place(unit, 10)
		b.Undo(id, 10)
		b.SetOpen(id, true)
	})
	if allocs != 0 {
		t.Errorf("%v allocations a placement", allocs)
	}
}

// Only one proxy can read the nodes, so the others learn everything by gossip.
// At 8 nodes a report is a datagram, and at 1,000 a stream.
func TestCountsAndReadingsTravelByGossip(t *testing.T) {
	var members []*cluster.Cluster
	var seeds []string
	for range 3 {
		c, err := cluster.Start(cluster.Config{Bind: "127.0.0.1:0", Join: seeds, Key: []byte("0123456789abcdef")})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = c.Close() })
		members, seeds = append(members, c), append(seeds, c.Addr())
	}
	unreachable := func(context.Context, string) (Reading, error) { return Reading{}, errors.New("unreachable") }

	for _, nodes := range []int{8, 1000} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			f := newFarm(nodes)
			var readable atomic.Bool
			var proxies []*Balancer
			for i, c := range members {
				read := func(ctx context.Context, name string) (Reading, error) {
					if i == 0 && readable.Load() {
						return f.read(ctx, name)
					}
					return unreachable(ctx, name)
				}
				b := f.balancer(Options{Pool: t.Name(), Cluster: c, Read: read, Interval: 3 * tick})
				run(t, b)
				proxies = append(proxies, b)
			}
			agree := func() bool {
				for _, b := range proxies {
					for _, n := range f.nodes {
						if b.loadOf(n.ID) != float64(f.loads[n.ID].Load()) {
							return false
						}
					}
				}
				return true
			}

			var writers sync.WaitGroup
			for _, b := range proxies {
				writers.Go(func() {
					for id, n := range place(b, 5000, 0) {
						f.loads[id].Add(int64(n))
					}
				})
			}
			writers.Wait()
			eventually(t, "every proxy has counted every placement", agree)

			f.loads[5].Add(123)
			readable.Store(true)
			eventually(t, "every proxy has the drift", agree)
		})
	}
}
