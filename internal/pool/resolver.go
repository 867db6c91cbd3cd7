package pool

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/balance"
	"github.com/ideaproxy/ideaproxy/internal/group"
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
	settling  atomic.Bool
}

func (r *resolver) resolve(b *Batch) {
	asked := r.views.current()
	b.store = asked.Store
	b.ring = asked.Ring != nil
	if b.Len() == 0 {
		return
	}
	if asked.Table != nil { // it was filled before the pool had groups
		b.Err = store.ErrRebuilding
		return
	}
	if asked.Searches() {
		b.Err = r.resolveFilling(b, asked)
	} else {
		r.place(b)
		if b.seq, b.Err = r.ask(asked, b.queries); b.Err == nil {
			b.Err = r.claimTogether(b, asked)
		}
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
	if plan := r.views.current().stored; plan.Grouping == store.Planned {
		r.placeByPlan(b, plan)
	}
	accompanied := make(map[int]bool, len(b.members))
	for _, m := range b.members {
		accompanied[m.query] = true
	}
	for i, size := range b.sizes {
		if size > 0 && !accompanied[i] && b.queries[i].Plan == 0 {
			b.queries[i].Claim, _ = r.balancer.Place(uint64(b.queries[i].Unit), size)
		}
	}
}

// placeByPlan puts new units where a regroup would move them, as far as those nodes take new keys.
func (r *resolver) placeByPlan(b *Batch, plan group.Copy) {
	open := map[uint32]bool{}
	for _, n := range r.views.current().Nodes {
		open[n.ID] = n.Open()
	}
	for i, size := range b.sizes {
		q := &b.queries[i]
		if home := plan.Table.Entry(plan.Table.Cut().Name(nil, q.Unit)).Node; size > 0 && open[home] {
			q.Claim, q.Plan = home, plan.Seq
			r.balancer.Put(home, size)
		}
	}
}

// claimTogether claims the absent units of each set beside those that have a node.
func (r *resolver) claimTogether(b *Batch, asked *View) error {
	v := r.views.current()
	var claims []int
	for _, set := range b.sets {
		if slices.ContainsFunc(set, func(m member) bool { return b.unplaceable(m.query) }) {
			continue
		}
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
			claims = append(claims, m.query)
		}
	}
	return r.askAgain(b, asked, claims)
}

// askAgain asks some of a batch's queries, given by their positions.
func (r *resolver) askAgain(b *Batch, v *View, positions []int) error {
	if len(positions) == 0 {
		return nil
	}
	queries := make([]store.Query, len(positions))
	for i, at := range positions {
		queries[i] = b.queries[at]
	}
	_, err := r.ask(v, queries)
	for i, at := range positions {
		b.queries[at] = queries[i]
	}
	return err
}

// ask tries twice, since a connection may have died while idle, and a claim can safely be repeated.
func (r *resolver) ask(v *View, queries []store.Query) (seq uint64, err error) {
	if v.Store == nil {
		return 0, store.ErrStale
	}
	resolve := v.Store.Resolve
	if v.Filling {
		resolve = v.Store.Record
	}
	allowed := max(r.Patience, time.Second) + time.Duration(len(queries))*50*time.Microsecond
	ctx, cancel := context.WithTimeout(r.ctx, allowed)
	defer cancel()
	for range 2 {
		start := time.Now()
		seq, err = resolve(ctx, queries)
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
