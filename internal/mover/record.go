package mover

import (
	"cmp"
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/store"
)

// sighting is a unit that a scan found on a node.
type sighting struct {
	unit  store.Unit
	order uint32
	node  uint32
}

// recorder passes on sightings in the directory's own order, which halves its
// work. One heap of them is written while the scan gathers the next.
type recorder struct {
	write   func([]sighting) error // is given a batch at a time
	heap    []sighting
	spare   []sighting
	writing *errgroup.Group
	failed  context.Context
}

// newRecorder takes less memory than a cache of all the keys, or a full one, would.
func (m *Mover) newRecorder(ctx context.Context, keys int64, write func([]sighting) error) *recorder {
	size := max(min(keys/8, int64(m.CacheKeys/3)), batchUnits)
	r := &recorder{write: write, heap: make([]sighting, 0, size), spare: make([]sighting, 0, size)}
	r.writing, r.failed = errgroup.WithContext(ctx)
	r.writing.SetLimit(1)
	return r
}

// add fails once a write has. finish says why.
func (r *recorder) add(units []store.Unit, node uint32) error {
	for _, u := range units {
		if r.heap = append(r.heap, sighting{u, u.Order(), node}); len(r.heap) == cap(r.heap) {
			r.flush()
		}
	}
	return r.failed.Err()
}

func (r *recorder) flush() {
	// Of the nodes that have one unit the first gets it, so each unit ranks them its own way.
	rank := func(s sighting) uint64 { return (uint64(s.unit) ^ uint64(s.node)) * 0x9e3779b97f4a7c15 }
	slices.SortFunc(r.heap, func(a, b sighting) int {
		if a.order != b.order {
			return cmp.Compare(a.order, b.order)
		}
		return cmp.Compare(rank(a), rank(b))
	})
	heap := slices.Compact(r.heap)
	r.writing.Go(func() error {
		for batch := range slices.Chunk(heap, batchUnits) {
			if err := r.failed.Err(); err != nil { // a failed tenure must not go on
				return err
			}
			if err := r.write(batch); err != nil {
				return err
			}
		}
		return nil
	})
	r.heap, r.spare = r.spare[:0], r.heap // Go has waited for the write of spare
}

// finish writes the rest, unless the scan ended with an error.
func (r *recorder) finish(scanErr error) error {
	if scanErr == nil {
		r.flush()
	}
	return cmp.Or(r.writing.Wait(), scanErr)
}
