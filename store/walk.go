package store

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// pageBuckets hold about 14,000 entries.
const pageBuckets = 512

var extentScript = script("extent")

// Walk visits, at least once, every entry that exists throughout. It shows
// them as stored: with a sweep's marks, and those of nodes that are gone.
func (s *Store) Walk(ctx context.Context, visit func(Unit, Entry) error) error {
	return s.walk(ctx, 0, oneByOne(visit))
}

// WalkNode is Walk over the entries of one node. It is quicker if they are few.
func (s *Store) WalkNode(ctx context.Context, id uint32, visit func(Unit, Entry) error) error {
	return s.walk(ctx, id, oneByOne(func(u Unit, e Entry) error {
		if e.Node != id {
			return nil
		}
		return visit(u, e)
	}))
}

// WalkPages is Walk some thousands of entries at a time. A page's entries are at least as new as the
// log position that comes with it. A rebuild does not log its changes, so meanwhile this returns [ErrRebuilding].
func (s *Store) WalkPages(ctx context.Context, visit func(seq uint64, page iter.Seq2[Unit, Entry]) error) error {
	return s.walk(ctx, 0, func(before extent, p page) error {
		if !before.ready {
			return ErrRebuilding
		}
		return visit(before.seq, p.entries)
	})
}

type pageVisitor func(before extent, p page) error

func oneByOne(visit func(Unit, Entry) error) pageVisitor {
	return func(_ extent, p page) error {
		for u, e := range p.entries {
			if err := visit(u, e); err != nil {
				return err
			}
		}
		return nil
	}
}

// walk visits the buckets a page at a time. Unless id is 0, it skips those that have no entry of that node.
func (s *Store) walk(ctx context.Context, id uint32, visit pageVisitor) error {
	now, err := execReads(ctx, s, clientOf(s).Pipeline())
	// A split moves entries to a new last bucket, and the count is read after each page, so none is missed.
	for next := uint64(0); err == nil && next < now.buckets; {
		var names []string
		for ; next < now.buckets && len(names) < pageBuckets; next++ {
			names = append(names, s.bucketPrefix()+strconv.FormatUint(next, 10))
		}
		if id != 0 {
			if names, err = s.bucketsOfNode(ctx, names, id); err != nil {
				return err
			}
		}
		before := now
		pipe := clientOf(s).Pipeline()
		var read page
		for _, name := range names {
			read = append(read, pipe.HGetAll(ctx, name))
		}
		if now, err = execReads(ctx, s, pipe); err != nil {
			return err
		}
		if before.guarded && slices.ContainsFunc(read, func(bucket *redis.MapStringStringCmd) bool { return len(bucket.Val()) == 0 }) {
			return s.abandonAsStale(ctx)
		}
		err = visit(before, read)
	}
	return err
}

// bucketsOfNode returns those of the buckets that have an entry of a node, or may have been lost.
func (s *Store) bucketsOfNode(ctx context.Context, names []string, id uint32) (found []string, err error) {
	pipe := clientOf(s).Pipeline()
	var values []*redis.StringSliceCmd
	for _, name := range names {
		values = append(values, pipe.HVals(ctx, name))
	}
	_, err = execReads(ctx, s, pipe)
	for i, name := range names {
		stored := values[i].Val()
		if len(stored) == 0 || slices.ContainsFunc(stored, func(value string) bool { return parseEntry(value).Node == id }) {
			found = append(found, name)
		}
	}
	return found, err
}

// extent is the directory's size, log position and state at one moment.
type extent struct {
	buckets, seq   uint64
	ready, guarded bool
}

// execReads runs plain reads, which cost the directory under a third of what a script's
// would. A script after them vouches for the generation, and returns the extent.
func execReads(ctx context.Context, s *Store, pipe redis.Pipeliner) (extent, error) {
	last := extentScript.Eval(ctx, pipe, []string{s.prefix + "meta"}, s.generation)
	_, failed := pipe.Exec(ctx)
	r, err := last.StringSlice()
	if err = cmp.Or(failed, err); err != nil {
		return extent{}, scriptError(err)
	}
	return extent{number(r[0]), number(r[1]), r[2] == "1", r[3] == "1"}, nil
}

type page []*redis.MapStringStringCmd

func (p page) entries(yield func(Unit, Entry) bool) {
	for _, bucket := range p {
		for unit, value := range bucket.Val() {
			if unit != guardField && !yield(parseUnit(unit), parseEntry(value)) {
				return
			}
		}
	}
}
