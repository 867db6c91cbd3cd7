package pool

import (
	"slices"

	"github.com/ideaproxy/ideaproxy/store"
)

// Batch is a set of questions for the directory, and then their answers.
type Batch struct {
	// Err is why Resolve has no answers.
	Err error

	index   map[store.Unit]int
	queries []store.Query
	sizes   []int      // of the request that may create each unit; 0 if none does
	sets    [][]member // of units that are wanted on one node
	members []member   // the memory behind sets

	// During a rebuild the nodes are asked too, for the keys.
	keys    []namedKey
	keysFor *store.Store // the generation whose rebuild every command was added under, or nil
	begun   bool
	unknown map[store.Unit]error

	// What the answers were read from.
	store *store.Store
	seq   uint64
	ring  bool // the pool was being adopted, so a unit with no entry was on the ring
}

// Member is one of several units that a command needs on one node.
type Member struct {
	Unit  store.Unit
	Plain bool // it is one key, which a gather can move without a scan
}

type member struct {
	query int
	plain bool
}

type namedKey struct {
	member
	name string
}

// Begin must come before the questions of each client, with the view that they are asked under.
func (b *Batch) Begin(v *View) {
	if !v.Searches() || b.begun && b.keysFor != v.Store {
		b.keysFor = nil
	} else {
		b.keysFor = v.Store
	}
	b.begun = true
}

// Name keeps those of a command's keys whose units are asked for. A view that Searches needs them.
func (b *Batch) Name(naming store.Naming, keys [][]byte) {
	for _, key := range keys {
		u, plain := naming.Unit(key)
		if query, asked := b.index[u]; asked {
			b.keys = append(b.keys, namedKey{member{query, plain}, string(key)})
		}
	}
}

func (b *Batch) keyOf(query int) string {
	return b.keys[slices.IndexFunc(b.keys, func(k namedKey) bool { return k.query == query })].name
}

// giveUp leaves a query without an answer.
func (b *Batch) giveUp(query int, why error) {
	if b.unknown == nil {
		b.unknown = map[store.Unit]error{}
	}
	b.unknown[b.queries[query].Unit] = why
	b.queries[query].Entry = store.Entry{}
}

// unplaceable reports whether a unit has no entry, and may not be given one.
func (b *Batch) unplaceable(query int) bool {
	q := b.queries[query]
	return q.Entry.Node == 0 && (b.sizes[query] == 0 || b.unknown[q.Unit] != nil)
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
		b.index[u] = i
		b.queries = append(b.queries, store.Query{Unit: u})
		b.sizes = append(b.sizes, 0)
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

// Together asks for the entries of some units. Those that are absent are
// claimed beside the others, which spares a gather.
func (b *Batch) Together(members []Member, size int) {
	start := len(b.members)
	for _, m := range members {
		b.Claim(m.Unit, size/len(members))
		b.members = append(b.members, member{b.add(m.Unit), m.Plain})
	}
	b.sets = append(b.sets, b.members[start:])
}

// anchor returns the node that a gather would most likely choose, or 0: that
// of a unit that cannot be gathered, or else of the first that has one.
func (b *Batch) anchor(set []member) (id uint32) {
	for _, m := range set {
		q := b.queries[m.query]
		at := max(q.Entry.Node, q.Claim)
		if at != 0 && !m.plain {
			return at
		}
		if id == 0 {
			id = at
		}
	}
	return id
}

// Len returns the number of units asked for.
func (b *Batch) Len() int { return len(b.queries) }

// Reset empties the batch.
func (b *Batch) Reset() {
	if len(b.queries)+len(b.members) > 1<<14 { // one huge batch should not keep its memory for ever
		*b = Batch{}
	}
	clear(b.index)
	*b = Batch{index: b.index, queries: b.queries[:0], sizes: b.sizes[:0], sets: b.sets[:0], members: b.members[:0]}
}

// Answer returns a unit's entry, unless the view has seen it change since it was read.
func (b *Batch) Answer(v *View, u store.Unit) (store.Entry, bool) {
	i, asked := b.index[u]
	if !asked || !b.holds(v, u) {
		return store.Entry{}, false
	}
	return b.queries[i].Entry, true
}

// Unknown says why a unit's answer cannot be used, or is nil. Only a rebuild leaves a unit's place unknown.
func (b *Batch) Unknown(u store.Unit) error { return b.unknown[u] }

func (b *Batch) holds(v *View, u store.Unit) bool {
	return b.Err == nil && b.store == v.Store && (!b.ring || v.Ring != nil) && (b.seq >= v.Seq || !v.changedSince(b.seq, u))
}

// cacheIn caches the answers that still hold. The caller holds views.caching.
func (b *Batch) cacheIn(v *View) {
	for _, q := range b.queries {
		if q.Entry.Node != 0 {
			v.cache.Warm(q.Unit)
		}
	}
	for _, q := range b.queries {
		if q.Entry.Mark == 0 && v.has(q.Entry.Node) && b.holds(v, q.Unit) {
			v.cache.Put(q.Unit, q.Entry.Node)
		}
	}
}
