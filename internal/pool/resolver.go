package pool

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/balance"
	"github.com/ideaproxy/ideaproxy/store"
)

// resolver answers batches from the directory, choosing a node for each unit that is claimed.
type resolver struct {
	*settings
	views     *views
	tracker   *tracker
	balancer  *balance.Balancer
	preloader *preloader
	counters  counters
}

func (r *resolver) resolve(b *Batch) {
	asked := r.views.current()
	b.store = asked.Store
	b.ring = asked.Ring != nil
	if b.Len() == 0 {
		return
	}
	r.place(b)
	b.seq, b.Err = r.ask(b.store, b.queries)
	if b.Err == nil {
		b.Err = r.claimTogether(b)
	}
	won, found := 0, 0
	for i, q := range b.queries {
		if q.Won {
			won++
			continue
		}
		if q.Entry.Node != 0 {
			found++
		}
		if q.Claim != 0 && b.sizes[i] > 0 {
			r.balancer.Undo(q.Claim, b.sizes[i])
		}
	}
	r.counters.resolved(len(b.queries), won)
	if b.Err != nil {
		return
	}
	r.views.caching.Lock()
	defer r.views.caching.Unlock()
	v := r.views.current()
	b.cacheIn(v)
	asked.cache.found += found
	if v.preloadDue() {
		r.preloader.due.Raise()
	}
}

// place chooses nodes for the claims that stand alone. The others wait to hear where their companions are.
func (r *resolver) place(b *Batch) {
	accompanied := make(map[int]bool, len(b.members))
	for _, m := range b.members {
		accompanied[m.query] = true
	}
	for i, size := range b.sizes {
		if size > 0 && !accompanied[i] {
			b.queries[i].Claim, _ = r.balancer.Place(uint64(b.queries[i].Unit), size)
		}
	}
}

// claimTogether claims the absent units of each set beside those that have a node.
func (r *resolver) claimTogether(b *Batch) error {
	v := r.views.current()
	var claims []store.Query
	var at []int
	for _, set := range b.sets {
		beside := b.anchor(set)
		if i := slices.IndexFunc(v.Nodes, func(n *Node) bool { return n.ID == beside }); i < 0 || !v.Nodes[i].Open() {
			beside = 0
		}
		for _, m := range set {
			q := &b.queries[m.query]
			if q.Entry.Node != 0 || q.Claim != 0 {
				continue
			}
			if beside == 0 {
				beside, _ = r.balancer.Place(uint64(q.Unit), b.sizes[m.query])
			} else {
				r.balancer.Put(beside, b.sizes[m.query])
			}
			q.Claim = beside
			claims = append(claims, *q)
			at = append(at, m.query)
		}
	}
	if len(claims) == 0 {
		return nil
	}
	_, err := r.ask(b.store, claims)
	for i, q := range claims {
		b.queries[at[i]] = q
	}
	return err
}

// ask tries twice, since a connection may have died while idle, and a claim can safely be repeated.
func (r *resolver) ask(s *store.Store, queries []store.Query) (seq uint64, err error) {
	if s == nil {
		return 0, store.ErrStale
	}
	allowed := max(r.Patience, time.Second) + time.Duration(len(queries))*50*time.Microsecond
	ctx, cancel := context.WithTimeout(r.ctx, allowed)
	defer cancel()
	for range 2 {
		start := time.Now()
		seq, err = s.Resolve(ctx, queries)
		r.counters.called(start, err)
		if err == nil || ctx.Err() != nil || errors.Is(err, store.ErrRebuilding) || errors.Is(err, store.ErrStale) {
			break
		}
	}
	if trouble := r.tracker.trouble(); errors.Is(err, store.ErrStale) && errors.Is(trouble, store.ErrRefused) {
		return 0, trouble // no rebuild is coming
	}
	if err != nil {
		return 0, DirectoryError(err)
	}
	return seq, nil
}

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
