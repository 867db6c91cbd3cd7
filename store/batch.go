package store

import (
	"context"
	"math/bits"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// batch is the arguments that lua/batch.lua reads: units, each with its bucket and a note.
type batch struct {
	prefix  string // of a bucket's name
	buckets uint64
	notes   []byte
	text    []byte
	ends    []int // offsets in text: the end of a bucket's name, the end of its unit, and so on
}

func (s *Store) bucketPrefix() string { return s.prefix + s.generation + ":" }

func (s *Store) newBatch(units int) *batch {
	prefix := s.bucketPrefix()
	return &batch{
		prefix: prefix, buckets: max(s.buckets.Load(), 1),
		notes: make([]byte, 0, 4*units), text: make([]byte, 0, (len(prefix)+28)*units), ends: make([]int, 0, 2*units),
	}
}

// add appends a unit. Its note is the entries that the script needs for it: a claim, or a swap's old and new.
func (b *batch) add(u Unit, note ...Entry) {
	b.text = strconv.AppendUint(append(b.text, b.prefix...), u.bucket(b.buckets), 10)
	b.ends = append(b.ends, len(b.text))
	b.text = strconv.AppendInt(b.text, int64(u), 10) // signed, which Redis packs into eight bytes
	b.ends = append(b.ends, len(b.text))
	for _, e := range note {
		b.notes = e.append(b.notes)
	}
	if len(note) > 0 {
		b.notes[len(b.notes)-1] = ','
	}
}

// Order is a key to sort units by. The directory is about twice as quick over
// a long run of them in that order. It may change between releases.
func (u Unit) Order() uint32 { return bits.Reverse32(uint32(u.tail())) }

// tail is the last 15 characters of the unit in signed decimal, read as a number: few enough for
// Lua's doubles to hold exactly. They include a minus sign only if the unit is that short.
func (u Unit) tail() int64 {
	if int64(u) <= -1e14 {
		return -(int64(u) % 1e15)
	}
	return int64(u) % 1e15
}

// bucket is bucket_of in lua/table.lua.
func (u Unit) bucket(buckets uint64) uint64 {
	low := uint64(1) << (bits.Len64(buckets) - 1)
	index := uint64(u.tail()) & (2*low - 1)
	if index >= buckets {
		index -= low
	}
	return index
}

// args returns the batch as a script's arguments, after some others.
func (b *batch) args(others []string) []string {
	args := make([]string, len(others)+2+len(b.ends))
	rest := args[copy(args, others):]
	rest[0] = strconv.FormatUint(b.buckets, 10)
	rest[1] = string(b.notes)
	buckets, units := rest[2:], rest[2+len(b.ends)/2:]
	text, start := string(b.text), 0
	for i := range units {
		middle, end := b.ends[2*i], b.ends[2*i+1]
		buckets[i] = text[start:middle]
		units[i] = text[middle:end]
		start = end
	}
	return args
}

// runBatch runs a script on a batch, after other arguments. The script's reply
// starts with the counts of buckets and of writes; runBatch returns the rest.
func (s *Store) runBatch(ctx context.Context, script *redis.Script, b *batch, args ...string) (string, error) {
	before := s.writes.Load()
	reply, err := s.run(ctx, script, b.args(args)...).Text()
	if err != nil {
		return "", err
	}
	buckets, reply, _ := strings.Cut(reply, " ")
	writes, reply, _ := strings.Cut(reply, " ")
	s.buckets.Store(number(buckets))
	return reply, s.checkWriteCount(ctx, before, number(writes))
}
