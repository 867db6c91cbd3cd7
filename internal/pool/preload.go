package pool

import (
	"errors"
	"iter"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/pool/cache"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

// An entry read in bulk costs a fraction of one looked up. So a cache that
// has had to look up one entry in preloadShare, and at least preloadLeast, reads the rest.
// Each cache does so once: later misses are other proxies' claims, which a preload would only chase.
const (
	preloadShare = 64
	preloadLeast = 1024
	preloadStep  = 1024 // entries cached in one hold of the lock
)

// preloader fills a cold cache from the whole directory.
type preloader struct {
	*settings
	views *views
	due   wakeup.Signal
}

// errEnough ends a preload whose cache is full, or has been replaced.
var errEnough = errors.New("enough")

// preloadDue needs views.caching.
func (v *View) preloadDue() bool {
	c := v.cache
	return v.Complete() && v.Ring == nil && v.Table == nil && !c.preloaded && v.Entries <= int64(c.limit) && c.found >= max(int(v.Entries)/preloadShare, preloadLeast)
}

// begin returns the view whose cache is to be preloaded now, or nil.
func (p *preloader) begin() *View {
	p.views.caching.Lock()
	defer p.views.caching.Unlock()
	v := p.views.current()
	if !v.preloadDue() {
		return nil
	}
	v.cache.preloaded = true
	return v
}

func (p *preloader) run() {
	for wakeup.Sleep(p.ctx, time.Hour, p.due) {
		start := time.Now()
		v := p.begin()
		if v == nil {
			continue
		}
		if err := p.preload(v); err == nil {
			p.Log.Info("preloaded the cache", "entries", v.Entries, "took", time.Since(start).Round(time.Millisecond))
		} else if !errors.Is(err, errEnough) && p.ctx.Err() == nil {
			p.Log.Warn("cannot preload the cache", "cause", err)
			p.views.caching.Lock()
			v.cache.found, v.cache.preloaded = 0, false
			p.views.caching.Unlock()
		}
	}
}

// preload caches a walk of the directory, as if each page answered a batch.
func (p *preloader) preload(v *View) error {
	for at := range cache.Shards {
		p.views.caching.Lock()
		v.cache.Reserve(at, int(v.Entries))
		p.views.caching.Unlock()
	}
	b := Batch{store: v.Store}
	step := func() error {
		p.views.caching.Lock()
		defer p.views.caching.Unlock()
		if p.views.current().cache != v.cache || v.cache.Len() >= v.cache.limit {
			return errEnough
		}
		b.cacheIn(p.views.current())
		b.queries = b.queries[:0]
		return nil
	}
	return v.Store.WalkPages(p.ctx, func(seq uint64, page iter.Seq2[store.Unit, store.Entry]) error {
		b.seq = seq
		for u, e := range page {
			b.queries = append(b.queries, store.Query{Unit: u, Entry: e})
			if len(b.queries) == preloadStep {
				if err := step(); err != nil {
					return err
				}
			}
		}
		return step()
	})
}
