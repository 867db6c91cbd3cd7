package pool

import (
	"log/slog"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

// cold returns a pool with an empty cache, whose directory has units 1 to entries on node 1.
// If it is given, midway runs during each page of a walk.
func cold(t *testing.T, entries, cacheKeys int, midway func(*Pool)) (*Pool, *redistest.Server) {
	t.Helper()
	directory := redistest.Start(t)
	p, err := New(config.Pool{
		Name: "alpha", Directory: directory.URL(), UnitBits: 64, CacheKeys: cacheKeys,
		Servers: []config.Server{{Name: "n0", Addr: redistest.Start(t).Addr, Weight: 1}},
	}, Options{Logger: slog.New(slog.NewTextHandler(t.Output(), nil))})
	redistest.Must(t, err)
	t.Cleanup(p.Close)
	if midway != nil {
		redistest.BeforeLastOfPipeline(p.directory.(redis.UniversalClient), func() { midway(p) })
	}
	redistest.Must(t, p.Start(nil))
	p.StartChores()
	redistest.Eventually(t, "the pool to be ready", func() bool { return p.View().Ready })
	claims := make([]store.Query, entries)
	for i := range claims {
		claims[i] = store.Query{Unit: store.Unit(1 + i), Claim: 1}
	}
	_, err = p.View().Store.Resolve(t.Context(), claims)
	redistest.Must(t, err)
	redistest.Must(t, p.Sync())
	return p, directory
}

// lookUp resolves units first to last, and reports whether a preload is due or has begun.
func lookUp(t *testing.T, p *Pool, first, last int) bool {
	t.Helper()
	var b Batch
	for u := first; u <= last; u++ {
		b.Look(store.Unit(u))
	}
	p.Resolve(&b)
	redistest.Must(t, b.Err)
	p.views.caching.Lock()
	defer p.views.caching.Unlock()
	return p.View().preloadDue() || p.View().cache.preloaded
}

func awaitCached(t *testing.T, p *Pool, count int) {
	t.Helper()
	redistest.Eventually(t, "the cache to fill", func() bool { return p.Status(t.Context()).CacheKeys == count })
}

func TestAPreloadWaitsForItsShareOfLookUpsThatFindAnEntry(t *testing.T) {
	t.Parallel()
	for entries, due := range map[int]int{2000: 1024, 70_400: 1100} {
		p, _ := cold(t, entries, entries, nil)
		if lookUp(t, p, entries+1, entries+2000) || lookUp(t, p, 1, due-1) || !lookUp(t, p, due, due) {
			t.Fatalf("of %d entries, a preload was due at %d", entries, due)
		}
		awaitCached(t, p, entries)
	}
}

func TestAPoolLargerThanTheCacheIsNotPreloaded(t *testing.T) {
	t.Parallel()
	if p, _ := cold(t, 5000, 4999, nil); lookUp(t, p, 1, 5000) {
		t.Error("it would evict the entries in use")
	}
}

func TestAPreloadSkipsEntriesThatAreMarkedOrChangeMeanwhile(t *testing.T) {
	t.Parallel()
	mark := func(p *Pool, u store.Unit, m store.Mark) {
		lease, err := p.View().Store.Acquire(t.Context(), "test", time.Minute)
		redistest.Must(t, err)
		_, err = lease.Apply(t.Context(), store.Update{Announce: true, Swaps: []store.Swap{
			{Unit: u, Old: store.Entry{Node: 1}, New: store.Entry{Node: 1, Mark: m}},
		}})
		redistest.Must(t, err)
		redistest.Must(t, lease.Release(t.Context()))
		redistest.Must(t, p.Sync())
	}
	p, _ := cold(t, 5, 100, func(p *Pool) { mark(p, 4, store.Moving) })
	for i, m := range []store.Mark{store.Moving, store.Sweeping, store.Conflicted} {
		mark(p, store.Unit(1+i), m)
	}
	redistest.Must(t, p.resolver.preloader.preload(p.View()))
	for u, want := range map[store.Unit]uint32{1: 0, 2: 0, 3: 0, 4: 0, 5: 1} {
		if got := p.View().Cached(u); got != want {
			t.Errorf("unit %d is cached as on %d, want %d", u, got, want)
		}
	}
}

func TestAFailedPreloadIsTriedAgainAfterMoreLookUps(t *testing.T) {
	t.Parallel()
	p, directory := cold(t, 5000, 5000, nil)
	redistest.Must(t, directory.Client.ACLSetUser(t.Context(), "default", "-hgetall").Err())
	lookUp(t, p, 1, 1024)
	redistest.Eventually(t, "the preload to fail", func() bool { return !lookUp(t, p, 0, 0) })
	redistest.Must(t, directory.Client.ACLSetUser(t.Context(), "default", "+hgetall").Err())
	lookUp(t, p, 1025, 2048)
	awaitCached(t, p, 5000)
}

// Look-ups may be answered in one view and counted in the next, and the preload start in a third.
func TestAPreloadIsDueOnlyInAViewThatAllowsIt(t *testing.T) {
	for name, c := range map[string]struct {
		ready bool
		ring  *mover.Ring
		due   bool
	}{"serving": {true, nil, true}, "rebuilding": {false, nil, false}, "adopting": {true, &mover.Ring{}, false}} {
		p, v := &preloader{views: newViews(store.Naming{Bits: 64})}, &View{Layout: &Layout{Ring: c.ring}, Ready: c.ready, Entries: 2000, cache: newCache(2000)}
		v.cache.found = preloadLeast
		p.views.latest.Store(v)
		if begun := p.begin() != nil; begun != c.due || v.cache.preloaded != c.due || p.begin() != nil {
			t.Errorf("%s: begun is %v, and preloaded %v", name, begun, v.cache.preloaded)
		}
	}
}
