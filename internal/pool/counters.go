package pool

import (
	"slices"
	"sync"
	"time"
)

// LatencyBounds are the upper bounds of the buckets of Counters.Latency.
var LatencyBounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond, 10 * time.Millisecond,
	25 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond, time.Second, 5 * time.Second,
}

// Counters are what this proxy has done for the pool since it last loaded its config.
type Counters struct {
	Placements, Rounds int64 // of the rule

	Misses int64 // units that the directory was asked about
	Claims int64 // entries that this created

	// Of calls to the directory, each for a batch of units.
	Failures   int64
	Latency    [len(LatencyBounds) + 1]int64 // not cumulative; the last has no bound
	LatencySum time.Duration

	Moved   int64 // keys
	Gathers int64 // that moved some
	Fences  int64 // of silent proxies
	Swept   int64 // entries
}

type counters struct {
	mu sync.Mutex
	Counters
}

// Counters never waits on the network.
func (p *Pool) Counters() Counters {
	p.resolver.counters.mu.Lock()
	c := p.resolver.counters.Counters
	p.resolver.counters.mu.Unlock()
	c.Placements, c.Rounds = p.nodes.balancer.Effort()
	c.Moved = p.tracker.moverCounters.Moved.Load()
	c.Gathers = p.tracker.moverCounters.Gathers.Load()
	c.Fences = p.tracker.moverCounters.Fences.Load()
	c.Swept = p.tracker.moverCounters.Swept.Load()
	return c
}

func (c *counters) called(start time.Time, err error) {
	took := time.Since(start)
	bucket, _ := slices.BinarySearch(LatencyBounds[:], took)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.Latency[bucket]++
	c.LatencySum += took
	if err != nil {
		c.Failures++
	}
}

func (c *counters) resolved(misses, claims int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.Misses += int64(misses)
	c.Claims += int64(claims)
}
