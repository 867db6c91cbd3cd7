package store

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Mark says what a mover is doing to an entry.
type Mark byte

// The marks.
const (
	Moving     Mark = 'm' // its commands wait; Arg is the node it is going to
	Sweeping   Mark = 's' // any use removes the mark; Arg tells one sweep from another
	Conflicted Mark = 'x' // a key has different values on two nodes
	Unmerged   Mark = 'u' // a rebuild has yet to bring its keys to one node; Arg is the node with the originals, or 0
)

// Entry is where a unit lives. The zero Entry is an absent one.
type Entry struct {
	Node   uint32
	Pinned bool // gathered with other units, and better left beside them
	Mark   Mark
	Arg    uint64
}

// Stored as "7", "7p", "7m2" or "7ps41". The first, an integer, takes two bytes.
func (e Entry) append(dst []byte) []byte {
	dst = strconv.AppendUint(dst, uint64(e.Node), 10)
	if e.Pinned {
		dst = append(dst, 'p')
	}
	if e.Mark != 0 {
		dst = strconv.AppendUint(append(dst, byte(e.Mark)), e.Arg, 10)
	}
	return append(dst, ' ')
}

func parseEntry(s string) (e Entry) {
	node, s := digits(s)
	e.Node = uint32(node)
	s, e.Pinned = strings.CutPrefix(s, "p")
	if s != "" {
		e.Mark = Mark(s[0])
		e.Arg = number(s[1:])
	}
	return e
}

// maxBatch bounds one script call, and so how long others wait for the directory.
const maxBatch = 1000

var (
	resolveScript = script("table", "batch", "resolve")
	peekScript    = script("table", "batch", "peek")
)

// Query asks for a unit's entry, and may offer to create it.
type Query struct {
	Unit  Unit
	Claim uint32 // the node for the unit if it is absent; 0 only looks

	Plan uint64 // the [TableState] Seq of the plan that Claim follows, or 0

	Entry Entry // the answer: absent after a claim means that node takes no claims
	Won   bool  // the claim created the entry
}

// Resolve answers the queries. Each claim is atomic, and the first one wins.
// The answers are at least as new as the log position returned.
func (s *Store) Resolve(ctx context.Context, queries []Query) (seq uint64, err error) {
	return s.resolve(ctx, queries, false)
}

// Record is Resolve during a rebuild, when absent means not yet found. The caller
// must have asked the nodes before it claims a unit, which it may then do on a draining one too.
func (s *Store) Record(ctx context.Context, queries []Query) (seq uint64, err error) {
	return s.resolve(ctx, queries, true)
}

func (s *Store) resolve(ctx context.Context, queries []Query, rebuilding bool) (seq uint64, err error) {
	for part := range slices.Chunk(queries, maxBatch) {
		b := s.newBatch(len(part))
		for _, q := range part {
			b.add(q.Unit, Entry{Node: q.Claim})
		}
		reply, err := s.runBatch(ctx, resolveScript, b, boolArg(rebuilding), planOf(part))
		if err != nil {
			return 0, err
		}
		at, reply, _ := strings.Cut(reply, " ")
		if seq == 0 {
			seq = number(at)
		}
		for i := range part {
			q := &part[i]
			var answer string
			answer, reply, _ = strings.Cut(reply, " ")
			if answer == "" {
				return 0, fmt.Errorf("the directory answered %d of %d queries", i, len(part))
			}
			q.Won = answer == "+"
			q.Entry = Entry{Node: q.Claim}
			if !q.Won {
				q.Entry = parseEntry(answer)
			}
		}
	}
	return seq, nil
}

// Peek returns the units' entries without counting as a use of them. Unlike
// Resolve it answers during a rebuild, when absent means not yet found.
func (s *Store) Peek(ctx context.Context, units []Unit) ([]Entry, error) {
	entries := make([]Entry, 0, len(units))
	for part := range slices.Chunk(units, maxBatch) {
		b := s.newBatch(len(part))
		for _, u := range part {
			b.add(u)
		}
		reply, err := s.runBatch(ctx, peekScript, b)
		if err != nil {
			return nil, err
		}
		for answer := range strings.FieldsSeq(reply) {
			entries = append(entries, parseEntry(answer))
		}
	}
	return entries, nil
}
