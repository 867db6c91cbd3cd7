package store

import (
	"cmp"
	"context"
	"iter"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// pageBuckets hold about 14,000 entries.
const pageBuckets = 512

var extentScript = script("extent")

// Walk visits, at least once, every entry that exists throughout. It shows
// them as stored: with a sweep's marks, and those of nodes that are gone.
func (s *Store) Walk(ctx context.Context, visit func(Unit, Entry) error) error {
	return s.WalkPages(ctx, func(_ uint64, page iter.Seq2[Unit, Entry]) error {
		for u, e := range page {
			if err := visit(u, e); err != nil {
				return err
			}
		}
		return nil
	})
}

// WalkNode is Walk over the entries of one node.
func (s *Store) WalkNode(ctx context.Context, id uint32, visit func(Unit, Entry) error) error {
	return s.Walk(ctx, func(u Unit, e Entry) error {
		if e.Node != id {
			return nil
		}
		return visit(u, e)
	})
}

// WalkPages is Walk some thousands of entries at a time. A page's entries are
// at least as new as the log position that comes with it.
func (s *Store) WalkPages(ctx context.Context, visit func(seq uint64, page iter.Seq2[Unit, Entry]) error) error {
	last, err := s.readPage(ctx, 0, 0)
	// A split moves entries to a new last bucket, and the count is read after each page, so none is missed.
	for err == nil && last.end < last.buckets {
		seq := last.seq
		if last, err = s.readPage(ctx, last.end, min(last.end+pageBuckets, last.buckets)); err == nil {
			err = visit(seq, last.entries)
		}
	}
	return err
}

type page struct {
	replies      []*redis.MapStringStringCmd
	end          uint64 // the bucket after its last
	buckets, seq uint64 // of the directory, just after
}

// readPage uses plain commands, which cost the directory under a third of what a script would.
func (s *Store) readPage(ctx context.Context, first, end uint64) (page, error) {
	p, pipe := page{end: end}, s.client.Pipeline()
	for index := first; index < end; index++ {
		p.replies = append(p.replies, pipe.HGetAll(ctx, s.bucketPrefix()+strconv.FormatUint(index, 10)))
	}
	extent := extentScript.Eval(ctx, pipe, []string{s.prefix + "meta"}, s.generation)
	_, failed := pipe.Exec(ctx)
	r, err := extent.StringSlice()
	if err = cmp.Or(failed, err); err != nil {
		return page{}, scriptError(err)
	}
	p.buckets, p.seq = number(r[0]), number(r[1])
	return p, nil
}

func (p page) entries(yield func(Unit, Entry) bool) {
	for _, reply := range p.replies {
		for unit, value := range reply.Val() {
			if !yield(parseUnit(unit), parseEntry(value)) {
				return
			}
		}
	}
}
