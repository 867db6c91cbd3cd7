package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// counters are keys, and what clients were told of their increments.
type counters struct {
	keys           []string
	expires        []int // in Unix milliseconds, or -1
	acked, unknown []atomic.Int64
}

// newCounters makes n keys: half in hash tags of three, and a quarter with a TTL.
func newCounters(p *process, n int) *counters {
	c := &counters{acked: make([]atomic.Int64, n), unknown: make([]atomic.Int64, n)}
	var commands [][]string
	for i := range n {
		key, expires := fmt.Sprint("plain:", i), -1
		if i < n/2 {
			key = fmt.Sprintf("{tag:%d}%d", i/3, i%3)
		}
		set := []string{"SET", key, "0"}
		if i%4 == 0 {
			expires = int(time.Now().Add(time.Duration(i+1) * time.Hour).UnixMilli())
			set = append(set, "PXAT", strconv.Itoa(expires))
		}
		c.keys, c.expires, commands = append(c.keys, key), append(c.expires, expires), append(commands, set)
	}
	p.insist(commands)
	return c
}

// increment sends pipelines of INCR until ctx ends. It counts replies in acked, and calls failed for each error.
func (c *counters) increment(ctx context.Context, p *process, acked *atomic.Int64, failed func(string)) {
	conn := client{addr: p.addr}
	defer conn.close()
	for ; ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
		var picks []int
		var commands [][]string
		for range 20 {
			i := rand.N(len(c.keys))
			picks, commands = append(picks, i), append(commands, []string{"INCR", c.keys[i]})
		}
		replies, err := conn.do(commands...)
		if err != nil {
			p.t.Errorf("a client lost its proxy: %v", err)
			return
		}
		for k, reply := range replies {
			if isError(reply) {
				c.unknown[picks[k]].Add(1)
				failed(reply)
			} else {
				c.acked[picks[k]].Add(1)
				acked.Add(1)
			}
		}
	}
}

// verify returns the furthest that an expiry has shifted.
func (c *counters) verify(p *process) (drift time.Duration) {
	t := p.t
	t.Helper()
	for i, reply := range p.insist(each("GET", c.keys)) {
		_, text, _ := strings.Cut(strings.TrimSpace(reply), "\n")
		acked, unknown := c.acked[i].Load(), c.unknown[i].Load()
		if n, err := strconv.ParseInt(text, 10, 64); err != nil || n < acked || n > acked+unknown {
			t.Fatalf("%s is %q after %d acknowledged and %d indeterminate increments", c.keys[i], reply, acked, unknown)
		}
	}
	for i, reply := range p.insist(each("PEXPIRETIME", c.keys)) {
		at, err := strconv.Atoi(strings.TrimSpace(reply[1:]))
		redistest.Must(t, err)
		// A move carries the time left, so an expiry shifts by as long as the copy took.
		shift := (time.Duration(at-c.expires[i]) * time.Millisecond).Abs()
		if shift > hang || (at < 0 && shift > 0) {
			t.Fatalf("%s expires at %d, want %d", c.keys[i], at, c.expires[i])
		}
		drift = max(drift, shift)
	}
	return drift
}

func TestReshapeUnderLoadWithAStoppedProxy(t *testing.T) {
	t.Parallel()
	f := newFleet(t, 4, 1)
	// Long enough that only the stopped proxy is fenced. It is waited out once.
	proxies := f.startGossiping(func(s *spec) { s.Patience, s.LeaseTTL = 8*time.Second, 8*time.Second })
	sleeper := proxies[2]
	c := newCounters(proxies[0], 8000)
	sleeper.insist(each("GET", c.keys))
	if s := sleeper.state(); s.CacheKeys == 0 && s.Groups == nil {
		t.Fatal("the proxy to be stopped has neither cached entries nor a table")
	}

	ctx, cancel := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer func() {
		cancel()
		sleeper.resume()
		clients.Wait()
	}()
	var acked [3]atomic.Int64
	var indeterminate atomic.Int64
	withCommandsInFlight(f, sleeper.stop, func() {
		for range 4 {
			clients.Go(func() { c.increment(ctx, sleeper, &acked[2], func(string) { indeterminate.Add(1) }) })
		}
	})
	for i := range 4 {
		clients.Go(func() {
			c.increment(ctx, proxies[i%2], &acked[i%2], func(reply string) {
				t.Errorf("a client of p%d, which is running, got %q", i%2, reply)
				cancel()
			})
		})
	}
	serving := func(i int) {
		t.Helper()
		want := acked[i].Load() + 1000
		redistest.Eventually(t, fmt.Sprintf("p%d to serve", i), func() bool { return acked[i].Load() >= want || t.Failed() })
	}

	serving(0)
	proxies[0].run(Job{Verb: "add", Node: f.servers[4]})
	rebalanced := proxies[1].run(Job{Verb: "rebalance", Rate: 2000}).Moved
	drained := proxies[0].run(Job{Verb: "drain", Node: f.servers[0], Rate: 2000}).Moved
	serving(1)
	sleeper.resume()
	serving(2)
	cancel()
	clients.Wait()

	drift := max(c.verify(proxies[0]), c.verify(sleeper))
	sleeper.check()
	counts := f.Counts()
	spread := float64(slices.Max(counts[1:]))/float64(slices.Min(counts[1:])) - 1
	t.Logf("%d increments acknowledged, %d indeterminate; rebalance moved %d keys, drain %d; %d fences; expiries within %v; nodes %v, %.2f%% apart",
		acked[0].Load()+acked[1].Load()+acked[2].Load(), indeterminate.Load(), rebalanced, drained, f.fences(), drift, counts, 100*spread)
	if counts[0] != 0 || sum(counts) != int64(len(c.keys)) || spread > 0.005 {
		t.Errorf("want %d keys, none on the first node and the rest within 0.5%%", len(c.keys))
	}
	if rebalanced == 0 || drained == 0 || f.fences() == 0 {
		t.Error("want keys moved by both jobs, and the stopped proxy fenced")
	}
}

// withCommandsInFlight calls act while a node has writes that it has not run, which begin must cause.
func withCommandsInFlight(f *fleet, act, begin func()) {
	f.t.Helper()
	ctx, first := f.t.Context(), f.Nodes[0].Client
	redistest.Must(f.t, first.Do(ctx, "CLIENT", "PAUSE", hang.Milliseconds(), "WRITE").Err())
	defer func() { redistest.Must(f.t, first.ClientUnpause(ctx).Err()) }()
	begin()
	redistest.Eventually(f.t, "a write to reach the node", func() bool {
		info, err := first.Info(ctx, "clients").Result()
		redistest.Must(f.t, err)
		return !strings.Contains(info, "\nblocked_clients:0\r")
	})
	act()
}
