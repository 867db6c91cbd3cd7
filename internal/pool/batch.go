package pool

import (
	"context"
	"errors"
	"time"

	"github.com/ideaproxy/ideaproxy/store"
)

// Batch is a set of questions for the directory, and then their answers.
type Batch struct {
	// Err is why Resolve has no answers.
	Err error

	index   map[store.Unit]int
	queries []store.Query
	sizes   []int // of the request that may create each unit; 0 if none does
	groups  [][]member
	members []member // behind groups
	store   *store.Store
	seq     uint64
	ring    bool // absent then meant "on the ring"
}

// Look asks for a unit's entry.
func (b *Batch) Look(u store.Unit) { b.add(u) }

func (b *Batch) add(u store.Unit) int {
	i, asked := b.index[u]
	if !asked {
		if b.index == nil {
			b.index = map[store.Unit]int{}
		}
		i = len(b.queries)
		b.index[u], b.queries, b.sizes = i, append(b.queries, store.Query{Unit: u}), append(b.sizes, 0)
	}
	return i
}

// Claim asks for a unit's entry, to be created if it is absent.
func (b *Batch) Claim(u store.Unit, size int) {
	i := b.add(u)
	b.sizes[i] = max(b.sizes[i], size, 1)
}

// ClaimOn is Claim for a unit whose node a ring has chosen.
func (b *Batch) ClaimOn(u store.Unit, id uint32) { b.queries[b.add(u)].Claim = id }

// Len returns the number of units asked for.
func (b *Batch) Len() int { return len(b.queries) }

// Reset empties the batch.
func (b *Batch) Reset() {
	if len(b.queries)+len(b.members) > 1<<14 {
		*b = Batch{}
	}
	clear(b.index)
	*b = Batch{index: b.index, queries: b.queries[:0], sizes: b.sizes[:0], groups: b.groups[:0], members: b.members[:0]}
}

// Answer returns a unit's entry, unless the view has seen it change since it was read.
func (b *Batch) Answer(v *View, u store.Unit) (store.Entry, bool) {
	i, asked := b.index[u]
	if !asked || !b.holds(v, u) {
		return store.Entry{}, false
	}
	return b.queries[i].Entry, true
}

func (b *Batch) holds(v *View, u store.Unit) bool {
	return b.Err == nil && b.store == v.store && (!b.ring || v.Ring != nil) && (b.seq >= v.Seq || !v.changedSince(b.seq, u))
}

// Resolve places the batch's new units, answers it, and caches the answers.
func (p *Pool) Resolve(b *Batch) {
	asked := p.View()
	if b.store, b.ring = asked.store, asked.Ring != nil; b.Len() == 0 {
		return
	}
	grouped := make(map[int]bool, len(b.members))
	for _, m := range b.members {
		grouped[m.query] = true
	}
	for i, size := range b.sizes {
		if size > 0 && !grouped[i] {
			b.queries[i].Claim, _ = p.balancer.Place(uint64(b.queries[i].Unit), size)
		}
	}
	if b.seq, b.Err = p.ask(b.store, b.queries); b.Err == nil {
		b.Err = p.claimTogether(b)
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
			p.balancer.Undo(q.Claim, b.sizes[i])
		}
	}
	if p.counters.resolved(len(b.queries), won); b.Err != nil {
		return
	}
	p.caching.Lock()
	defer p.caching.Unlock()
	v := p.View()
	b.cacheIn(v)
	if asked.cache.found += found; v.preloadDue() {
		p.mayPreload.raise()
	}
}

// cacheIn caches the answers that still hold. The caller holds Pool.caching.
func (b *Batch) cacheIn(v *View) {
	for _, q := range b.queries {
		if q.Entry.Node != 0 {
			v.cache.warm(q.Unit)
		}
	}
	for _, q := range b.queries {
		if q.Entry.Mark == 0 && v.has(q.Entry.Node) && b.holds(v, q.Unit) {
			v.cache.put(q.Unit, q.Entry.Node)
		}
	}
}

// ask tries twice, since a connection may have died while idle, and a claim can safely be repeated.
func (p *Pool) ask(s *store.Store, queries []store.Query) (seq uint64, err error) {
	if s == nil {
		return 0, store.ErrStale
	}
	allowed := max(p.Patience, time.Second) + time.Duration(len(queries))*50*time.Microsecond
	ctx, cancel := context.WithTimeout(p.ctx, allowed)
	defer cancel()
	for range 2 {
		start := time.Now()
		seq, err = s.Resolve(ctx, queries)
		p.counters.called(start, err)
		if err == nil || ctx.Err() != nil || errors.Is(err, store.ErrRebuilding) || errors.Is(err, store.ErrStale) {
			break
		}
	}
	if trouble := p.trouble.Load(); errors.Is(err, store.ErrStale) && trouble != nil && errors.Is(*trouble, store.ErrRefused) {
		return 0, *trouble // no rebuild is coming
	}
	if err != nil {
		return 0, directoryError(err)
	}
	return seq, nil
}
