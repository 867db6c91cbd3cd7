package keycopy

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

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
	var p xinfoParser
	props := p.properties(reply)
	s := stream{
		lastID:       p.id(p.take(props, "last-generated-id")),
		maxDeletedID: p.id(p.take(props, "max-deleted-entry-id")),
		entriesAdded: p.take(props, "entries-added").Int,
	}
	for _, e := range p.take(props, "entries").Elems {
		parts := p.tuple(e, 2)
		s.entries = append(s.entries, entry{p.id(parts[0]), texts(parts[1].Elems)})
	}
	if int64(len(s.entries)) != props["length"].Int {
		p.err = errMalformed
	}
	for _, g := range p.take(props, "groups").Elems {
		s.groups = append(s.groups, p.group(g))
	}
	slices.SortFunc(s.groups, func(a, b group) int { return strings.Compare(a.name, b.name) })
	p.noteFeatures(props)
	slices.Sort(p.features)
	s.features = slices.Compact(p.features)
	return s, p.err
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
		p.noteFeatures(consumer)
	}
	slices.Sort(g.consumers)
	p.noteFeatures(props)
	return g
}

// noteFeatures records the remaining properties that are in use. So what a
// future server adds is refused, not dropped in silence.
func (p *xinfoParser) noteFeatures(rest properties) {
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
