package pool

import (
	"errors"
	"iter"
	"time"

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

// errEnough ends a preload whose cache is full, or has been replaced.
var errEnough = errors.New("enough")

// preloadDue needs Pool.caching.
func (v *View) preloadDue() bool {
	c := v.cache
	return v.Ready && v.Ring == nil && !c.preloaded && v.entries <= int64(c.limit) && c.found >= max(int(v.entries)/preloadShare, preloadLeast)
}

// beginPreload returns the view whose cache is to be preloaded now, or nil.
func (p *Pool) beginPreload() *View {
	p.caching.Lock()
	defer p.caching.Unlock()
	v := p.View()
	if !v.preloadDue() {
		return nil
	}
	v.cache.preloaded = true
	return v
}

func (p *Pool) preloadWhenDue() {
	for pause(p.ctx, time.Hour, p.mayPreload) {
		v, start := p.beginPreload(), time.Now()
		if v == nil {
			continue
		}
		if err := p.preload(v); err == nil {
			p.Log.Info("preloaded the cache", "entries", v.entries, "took", time.Since(start).Round(time.Millisecond))
		} else if !errors.Is(err, errEnough) && p.ctx.Err() == nil {
			p.Log.Warn("cannot preload the cache", "cause", err)
			p.caching.Lock()
			v.cache.found, v.cache.preloaded = 0, false
			p.caching.Unlock()
		}
	}
}

// preload caches a walk of the directory, as if each page answered a batch.
func (p *Pool) preload(v *View) error {
	for at := range v.cache.shards {
		p.caching.Lock()
		v.cache.reserve(at, int(v.entries))
		p.caching.Unlock()
	}
	b := Batch{store: v.store}
	step := func() error {
		p.caching.Lock()
		defer p.caching.Unlock()
		if p.View().cache != v.cache || v.cache.count >= v.cache.limit {
			return errEnough
		}
		b.cacheIn(p.View())
		b.queries = b.queries[:0]
		return nil
	}
	return v.store.WalkPages(p.ctx, func(seq uint64, page iter.Seq2[store.Unit, store.Entry]) error {
		b.seq = seq
		for u, e := range page {
			if b.queries = append(b.queries, store.Query{Unit: u, Entry: e}); len(b.queries) == preloadStep {
				if err := step(); err != nil {
					return err
				}
			}
		}
		return step()
	})
}
