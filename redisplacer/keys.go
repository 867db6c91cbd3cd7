package redisplacer

import (
	"context"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/ideaproxy/ideaproxy/store"
)

// unitsOf names the entries of a key's replicas, by rank. It is part of the
// stored format.
func unitsOf(key string) []store.Unit {
	units := make([]store.Unit, maxReplicas)
	var digest xxhash.Digest
	for rank := range units {
		digest.ResetWithSeed(uint64(rank))
		_, _ = digest.WriteString(key)
		units[rank] = store.Unit(digest.Sum64())
	}
	return units
}

// holders returns the distinct nodes of a key's entries, and whether they fill
// the first ranks. Removing a node leaves a hole; racing claims leave a repeat.
func holders(entries []store.Entry) (ids []uint32, packed bool) {
	packed = true
	for rank, e := range entries {
		if e.Node == 0 {
			continue
		}
		if !slices.Contains(ids, e.Node) {
			ids = append(ids, e.Node)
		}
		packed = packed && len(ids) == rank+1
	}
	return ids, packed
}

// Get returns a key's node, and places the key if it is new. That takes one
// round trip for a known key and two for a new one. With no nodes it returns
// [router.ErrTooFewNodes].
func (p *Placer) Get(ctx context.Context, key string) (string, error) {
	nodes, err := p.GetN(ctx, key, 1)
	if err != nil {
		return "", err
	}
	return nodes[0], nil
}

// GetN returns n distinct nodes for a key's replicas, where n is 1 to 8. The
// first is Get's. Each replica is remembered, and counts as a key of its node.
func (p *Placer) GetN(ctx context.Context, key string, n int) ([]string, error) {
	if n < 1 || n > maxReplicas {
		return nil, fmt.Errorf("redisplacer: %d replicas, want 1 to %d", n, maxReplicas)
	}
	units := unitsOf(key)
	var claims []uint32 // by rank; the first pass only looks
	for {
		entries, err := p.resolve(ctx, units, claims)
		if err != nil {
			return nil, err
		}
		claims = nil
		switch ids, packed := holders(entries); {
		case len(ids) >= n:
			if nodes, ok := p.view.names(ids[:n]); ok {
				return nodes, nil
			}
		case packed:
			claims, err = p.view.choose(uint64(units[0]), ids, n)
		default:
			err = p.change(ctx, func(l *store.Lease) error { return p.pack(ctx, l, units) })
		}
		if err != nil {
			return nil, err
		}
	}
}

// resolve makes the claims and returns every entry. It refreshes the view if the entries are newer than it.
func (p *Placer) resolve(ctx context.Context, units []store.Unit, claims []uint32) ([]store.Entry, error) {
	queries := make([]store.Query, len(units))
	for rank, u := range units {
		queries[rank].Unit = u
	}
	for rank, id := range claims {
		queries[rank].Claim = id
	}
	seq, err := p.store.Resolve(ctx, queries)
	entries := make([]store.Entry, len(units))
	for rank, q := range queries {
		entries[rank] = q.Entry
		if q.Claim != 0 && !q.Won {
			p.view.count(q.Claim, -1)
		}
	}
	if err == nil && seq > p.view.position() {
		err = p.refresh(ctx)
	}
	return entries, err
}

// pack moves a key's holders to the first ranks. Claims need no lease and can
// get in its way, so it copies each holder up before overwriting its old rank,
// and stops at the first entry that has changed since it was read.
func (p *Placer) pack(ctx context.Context, l *store.Lease, units []store.Unit) error {
	entries, err := p.store.Peek(ctx, units)
	if err != nil {
		return err
	}
	ids, _ := holders(entries)
	for rank, old := range entries {
		swap := []store.Swap{{Unit: units[rank], Old: old}}
		if rank < len(ids) {
			swap[0].New.Node = ids[rank]
		}
		if swap[0].New == old {
			continue
		}
		if _, err := l.Apply(ctx, store.Update{Swaps: swap}); err != nil || !swap[0].Done {
			return err
		}
		p.view.count(swap[0].New.Node, +1)
		p.view.count(old.Node, -1)
	}
	return nil
}

// Release forgets a key and its replicas. It takes four round trips, and the
// releases of all the processes take turns.
func (p *Placer) Release(ctx context.Context, key string) error {
	units := unitsOf(key)
	return p.change(ctx, func(l *store.Lease) error {
		// Claims need no lease. One that got in would be left as the key's only node.
		for {
			if all, err := p.forget(ctx, l, units); all || err != nil {
				return err
			}
		}
	})
}

// forget deletes a key's entries, and reports whether no claim got in its way.
func (p *Placer) forget(ctx context.Context, l *store.Lease, units []store.Unit) (all bool, err error) {
	entries, err := p.store.Peek(ctx, units)
	if err != nil {
		return false, err
	}
	// Entries that look absent are swapped too: they may name a removed node.
	swaps := make([]store.Swap, len(units))
	for rank, e := range entries {
		swaps[rank] = store.Swap{Unit: units[rank], Old: e}
	}
	if _, err := l.Apply(ctx, store.Update{Swaps: swaps}); err != nil {
		return false, err
	}
	all = true
	for _, s := range swaps {
		if s.Done {
			p.view.count(s.Old.Node, -1)
		}
		all = all && s.Done
	}
	return all, nil
}
