package keycopy

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

type stream struct {
	entries      []entry // by id
	groups       []group // by name
	lastID       streamID
	maxDeletedID streamID
	entriesAdded int64
	features     []string // what it uses that plain commands cannot recreate, as XINFO names it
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
		b.refusal = "it is a stream with state that only a DUMP carries (" + strings.Join(s.features, ", ") + ")"
		return
	}
	placeholders := s.deletedPending()
	if len(placeholders) == 0 && len(s.entries) == 0 {
		placeholders = []streamID{{0, 1}} // to create the key
	}
	s.addEntries(b, placeholders)
	for _, g := range s.groups {
		g.build(b)
	}
	s.removePlaceholders(b, placeholders, 0)
	s.setCounters(b)
}

func (s stream) addEntries(b *builder, placeholders []streamID) {
	all := slices.Clone(s.entries)
	for _, id := range placeholders {
		all = append(all, entry{id, []string{"", ""}})
	}
	slices.SortFunc(all, func(a, b entry) int { return a.id.compare(b.id) })
	for _, e := range all {
		b.add(append([]string{"XADD", b.key, e.id.String()}, e.fields...)...)
	}
}

func (s stream) setCounters(b *builder) {
	b.add("XSETID", b.key, s.lastID.String(),
		"ENTRIESADDED", strconv.FormatInt(s.entriesAdded, 10), "MAXDELETEDID", s.maxDeletedID.String())
	// Last, since newer servers cap a group's count of entries read at the stream's count of those added.
	for _, g := range s.groups {
		if g.entriesRead >= 0 {
			b.add("XGROUP", "SETID", b.key, g.name, g.lastID.String(), "ENTRIESREAD", strconv.FormatInt(g.entriesRead, 10))
		}
	}
}

// deletedPending returns the ids that are pending and have no entry, in order.
func (s stream) deletedPending() []streamID {
	ids := map[streamID]bool{}
	for _, g := range s.groups {
		for _, p := range g.pending {
			_, exists := slices.BinarySearchFunc(s.entries, p.id, func(e entry, id streamID) int { return e.id.compare(id) })
			if !exists {
				ids[p.id] = true
			}
		}
	}
	return slices.SortedFunc(maps.Keys(ids), streamID.compare)
}

// removePlaceholders uses XTRIM where it can, since XDEL raises the stream's
// max-deleted id and XSETID cannot put that back to 0-0. The key has so many earlier entries before those of s.
func (s stream) removePlaceholders(b *builder, placeholders []streamID, earlier int) {
	var inner []string
	for _, id := range placeholders {
		if earlier > 0 || len(s.entries) > 0 && id.compare(s.entries[0].id) > 0 {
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
	g.claimPending(b)
}

func (g group) claimPending(b *builder) {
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

// derived lists the properties of a stream, a group or a consumer that need no
// copying: they follow from others, or are statistics.
var derived = []string{
	"length", "radix-tree-keys", "radix-tree-nodes", "recorded-first-entry-id", "iids-added", "iids-duplicates",
	"lag", "pel-count", "seen-time", "active-time",
}

// unset gives the default of each newer property for which that is not 0.
var unset = map[string]int64{"idmp-duration": 100, "idmp-maxsize": 100}

// xinfoParser reads the reply to XINFO STREAM FULL. It keeps an error until the end, so that each step need not check.
type xinfoParser struct {
	features []string
	err      error
}

// properties are the names and values of one object that have not been taken yet.
type properties map[string]resp.Value

func parseStream(reply resp.Value) (contents, error) {
	s, length, err := parseStreamInfo(reply)
	if err == nil && int64(len(s.entries)) != length {
		err = errMalformed
	}
	return s, err
}

// parseStreamInfo also returns the stream's length, since a reply may list only its first entries.
func parseStreamInfo(reply resp.Value) (stream, int64, error) {
	var p xinfoParser
	props := p.properties(reply)
	s := stream{
		lastID:       p.id(p.take(props, "last-generated-id")),
		maxDeletedID: p.id(p.take(props, "max-deleted-entry-id")),
		entriesAdded: p.take(props, "entries-added").Int,
	}
	s.entries = p.entries(p.take(props, "entries"))
	for _, g := range p.take(props, "groups").Elems {
		s.groups = append(s.groups, p.group(g))
	}
	slices.SortFunc(s.groups, func(a, b group) int { return strings.Compare(a.name, b.name) })
	p.collectFeatures(props)
	slices.Sort(p.features)
	s.features = slices.Compact(p.features)
	return s, props["length"].Int, p.err
}

func (p *xinfoParser) entries(reply resp.Value) (list []entry) {
	for _, e := range reply.Elems {
		parts := p.tuple(e, 2)
		list = append(list, entry{p.id(parts[0]), texts(parts[1].Elems)})
	}
	return list
}

func (p *xinfoParser) number(reply resp.Value) int64 {
	n, err := strconv.ParseInt(string(reply.Text), 10, 64)
	if err != nil {
		p.err = errMalformed
	}
	return n
}

func (p *xinfoParser) group(reply resp.Value) group {
	props := p.properties(reply)
	g := group{
		name:        string(p.take(props, "name").Text),
		lastID:      p.id(p.take(props, "last-delivered-id")),
		entriesRead: -1,
	}
	if read := p.take(props, "entries-read"); !read.Null() {
		g.entriesRead = read.Int
	}
	for _, item := range p.take(props, "pending").Elems {
		parts := p.tuple(item, 4)
		g.pending = append(g.pending, pending{p.id(parts[0]), string(parts[1].Text), parts[2].Int, parts[3].Int})
	}
	for _, item := range p.take(props, "consumers").Elems {
		consumer := p.properties(item)
		g.consumers = append(g.consumers, string(p.take(consumer, "name").Text))
		delete(consumer, "pending") // the group's list has them all
		p.collectFeatures(consumer)
	}
	slices.Sort(g.consumers)
	p.collectFeatures(props)
	return g
}

// collectFeatures records the remaining properties that are in use. So what a
// future server adds is refused, not dropped in silence.
func (p *xinfoParser) collectFeatures(rest properties) {
	for name, v := range rest {
		isUnset := v.Int == unset[name] && len(v.Text) == 0 && len(v.Elems) == 0
		if isUnset || slices.Contains(derived, name) {
			continue
		}
		if v.Kind == ':' {
			p.features = append(p.features, fmt.Sprintf("%s %d", name, v.Int))
		} else {
			p.features = append(p.features, fmt.Sprintf("%s %q", name, v.Text))
		}
	}
}

func (p *xinfoParser) properties(reply resp.Value) properties {
	props := properties{}
	for pair := range slices.Chunk(reply.Elems, 2) {
		if len(pair) != 2 {
			p.err = errMalformed
			break
		}
		props[string(pair[0].Text)] = pair[1]
	}
	return props
}

func (p *xinfoParser) take(props properties, name string) resp.Value {
	v, found := props[name]
	if !found && p.err == nil {
		p.err = fmt.Errorf("XINFO STREAM gives no %q, as Redis 7.0 and later do", name)
	}
	delete(props, name)
	return v
}

// tuple always returns n values.
func (p *xinfoParser) tuple(reply resp.Value, n int) []resp.Value {
	if len(reply.Elems) != n {
		p.err = errMalformed
		return make([]resp.Value, n)
	}
	return reply.Elems
}

func (p *xinfoParser) id(reply resp.Value) streamID {
	first, second, _ := strings.Cut(string(reply.Text), "-")
	millis, millisErr := strconv.ParseUint(first, 10, 64)
	sequence, sequenceErr := strconv.ParseUint(second, 10, 64)
	if (millisErr != nil || sequenceErr != nil) && p.err == nil {
		p.err = errMalformed
	}
	return streamID{millis, sequence}
}
