// Package bulk owns the sorting and batching of the many entries that a rebuild or an adoption
// writes. The directory takes them twice as fast in its own order. The caller does the writing.
package bulk

import (
	"cmp"
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/store"
)

// Entry is a unit that a scan found on a node.
type Entry struct {
	Unit  store.Unit
	Node  uint32
	order uint32
}

// NewEntry returns one that [Sorted] can place.
func NewEntry(u store.Unit, node uint32) Entry { return Entry{u, node, u.Order()} }

// Sorted sorts entries in place, and leaves out repeats.
func Sorted(entries []Entry) []Entry {
	// A unit that several nodes have goes to the one written first. A hash breaks the tie, so that no node wins them all.
	rank := func(e Entry) uint64 { return (uint64(e.Unit) ^ uint64(e.Node)) * 0x9e3779b97f4a7c15 }
	slices.SortFunc(entries, func(a, b Entry) int {
		if a.order != b.order {
			return cmp.Compare(a.order, b.order)
		}
		return cmp.Compare(rank(a), rank(b))
	})
	return slices.Compact(entries)
}

// Writer sorts entries in runs. One run is written while the scan fills the next.
type Writer struct {
	write      func([]Entry) error
	run, spare []Entry
	writing    *errgroup.Group
	failed     context.Context
}

// NewWriter gives write a batch at a time. It takes less memory than a cache of all the keys, or one of cacheKeys, would.
func NewWriter(ctx context.Context, keys int64, cacheKeys int, write func([]Entry) error) *Writer {
	size := max(min(keys/8, int64(cacheKeys/3)), protocol.CallSize)
	w := &Writer{write: write, run: make([]Entry, 0, size), spare: make([]Entry, 0, size)}
	w.writing, w.failed = errgroup.WithContext(ctx)
	w.writing.SetLimit(1)
	return w
}

// Add fails once a write has. Finish says why.
func (w *Writer) Add(units []store.Unit, node uint32) error {
	for _, u := range units {
		w.run = append(w.run, NewEntry(u, node))
		if len(w.run) == cap(w.run) {
			w.flush()
		}
	}
	return w.failed.Err()
}

func (w *Writer) flush() {
	run := Sorted(w.run)
	w.writing.Go(func() error {
		for batch := range slices.Chunk(run, protocol.CallSize) {
			if err := w.failed.Err(); err != nil { // a session must not write after an error
				return err
			}
			if err := w.write(batch); err != nil {
				return err
			}
		}
		return nil
	})
	w.run, w.spare = w.spare[:0], w.run // spare is free, since w.writing.Go waited for the write before this one
}

// Finish writes the rest, unless the scan ended with an error.
func (w *Writer) Finish(scanErr error) error {
	if scanErr == nil {
		w.flush()
	}
	return cmp.Or(w.writing.Wait(), scanErr)
}
