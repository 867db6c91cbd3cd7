package keycopy

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"
)

type stream struct {
	entries      []entry // by id
	groups       []group // by name
	lastID       streamID
	maxDeletedID streamID
	entriesAdded int64
	features     []string // what it uses that plain commands cannot rebuild, as XINFO names it
}

type streamID struct{ millis, sequence uint64 }

func (id streamID) String() string {
	return strconv.FormatUint(id.millis, 10) + "-" + strconv.FormatUint(id.sequence, 10)
}

func (id streamID) compare(other streamID) int {
	return cmp.Or(cmp.Compare(id.millis, other.millis), cmp.Compare(id.sequence, other.sequence))
}

type entry struct {
	id     streamID
	fields []string // names and values alternate
}

type group struct {
	name        string
	lastID      streamID
	entriesRead int64     // -1 if unknown
	consumers   []string  // by name
	pending     []pending // by id
}

// pending is an entry that was delivered and not acknowledged. The entry itself may have been deleted since.
type pending struct {
	id          streamID
	consumer    string
	deliveredAt int64 // Unix milliseconds
	deliveries  int64
}

// build adds placeholders for deleted entries that are still pending, since
// XCLAIM ignores an entry that does not exist, and removes them once claimed.
func (s stream) build(b *builder) {
	if len(s.features) > 0 {
		b.refuse("it is a stream with state that only a DUMP carries (" + strings.Join(s.features, ", ") + ")")
		return
	}
	placeholders := s.placeholders()
	all := slices.Clone(s.entries)
	for _, id := range placeholders {
		all = append(all, entry{id, []string{"", ""}})
	}
	slices.SortFunc(all, func(a, b entry) int { return a.id.compare(b.id) })
	for _, e := range all {
		b.add(append([]string{"XADD", b.key, e.id.String()}, e.fields...)...)
	}
	for _, g := range s.groups {
		g.build(b)
	}
	s.remove(b, placeholders)
	b.add("XSETID", b.key, s.lastID.String(),
		"ENTRIESADDED", strconv.FormatInt(s.entriesAdded, 10), "MAXDELETEDID", s.maxDeletedID.String())
	// Last, since newer servers cap a group's count of entries read at the stream's count of those added.
	for _, g := range s.groups {
		if g.entriesRead >= 0 {
			b.add("XGROUP", "SETID", b.key, g.name, g.lastID.String(), "ENTRIESREAD", strconv.FormatInt(g.entriesRead, 10))
		}
	}
}

// placeholders returns the ids that must exist for a while, in order.
func (s stream) placeholders() []streamID {
	ids := map[streamID]bool{}
	for _, g := range s.groups {
		for _, p := range g.pending {
			_, exists := slices.BinarySearchFunc(s.entries, p.id, func(e entry, id streamID) int { return e.id.compare(id) })
			if !exists {
				ids[p.id] = true
			}
		}
	}
	if len(ids) == 0 && len(s.entries) == 0 {
		return []streamID{{0, 1}} // to create the key
	}
	return slices.SortedFunc(maps.Keys(ids), streamID.compare)
}

// remove trims the placeholders that it can, since XDEL raises the stream's
// max-deleted id and XSETID cannot put that back to 0-0.
func (s stream) remove(b *builder, placeholders []streamID) {
	var inner []string
	for _, id := range placeholders {
		if len(s.entries) > 0 && id.compare(s.entries[0].id) > 0 {
			inner = append(inner, id.String())
		}
	}
	b.addAll("XDEL", inner, 1)
	if len(inner) < len(placeholders) {
		b.add("XTRIM", b.key, "MAXLEN", strconv.Itoa(len(s.entries)))
	}
}

func (g group) build(b *builder) {
	b.add("XGROUP", "CREATE", b.key, g.name, g.lastID.String())
	for _, consumer := range g.consumers {
		b.add("XGROUP", "CREATECONSUMER", b.key, g.name, consumer)
	}
	for _, p := range g.pending {
		b.add("XCLAIM", b.key, g.name, p.consumer, "0", p.id.String(), "FORCE", "JUSTID",
			"TIME", strconv.FormatInt(p.deliveredAt, 10), "RETRYCOUNT", strconv.FormatInt(p.deliveries, 10))
	}
}

func (s stream) equal(other contents) bool {
	o, ok := other.(stream)
	return ok && s.lastID == o.lastID && s.maxDeletedID == o.maxDeletedID && s.entriesAdded == o.entriesAdded &&
		slices.Equal(s.features, o.features) &&
		slices.EqualFunc(s.entries, o.entries, entry.equal) &&
		slices.EqualFunc(s.groups, o.groups, func(a, b group) bool { return a.equal(b, s.entriesAdded) })
}

func (e entry) equal(other entry) bool {
	return e.id == other.id && slices.Equal(e.fields, other.fields)
}

func (g group) equal(other group, entriesAdded int64) bool {
	return g.name == other.name && g.lastID == other.lastID &&
		min(g.entriesRead, entriesAdded) == min(other.entriesRead, entriesAdded) &&
		slices.Equal(g.consumers, other.consumers) &&
		slices.EqualFunc(g.pending, other.pending, pending.equal)
}

// equal leaves out the time, which a server changes if it is ahead of its own clock.
func (p pending) equal(other pending) bool {
	return p.id == other.id && p.consumer == other.consumer && p.deliveries == other.deliveries
}
