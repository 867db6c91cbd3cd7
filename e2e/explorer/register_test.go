package explorer

import (
	"slices"
	"testing"
)

// absent is the value of a key that does not exist.
const absent = ""

type action string

const (
	read       action = "read"
	write      action = "write"       // a delete writes absent
	maybeWrite action = "maybe write" // it may have had no effect
)

// event is one client's use of one key.
type event struct {
	span
	action action
	value  string
	client string
}

// loss lets a key go from some values to another with no write, any number of times within a span.
type loss struct {
	span
	from  []string
	to    string
	cause string
}

// register is the history of one key.
type register struct {
	initial string
	events  []event
	losses  []loss
}

// values returns all that the key may ever have held, and absent.
func (r register) values() []string {
	values := []string{absent, r.initial}
	for _, e := range r.events {
		if e.action != read {
			values = append(values, e.value)
		}
	}
	slices.Sort(values)
	return slices.Compact(values)
}

// linearizable reports whether one Redis could have given these answers:
// whether each event can be given an instant within its span, so that every read sees the latest write.
func (r register) linearizable() bool {
	return r.search(position{value: r.initial}, map[position]bool{})
}

// position is a partial order of the events.
type position struct {
	placed uint64 // a bit for each event; a schedule uses a key far fewer than 64 times
	value  string
	time   int64 // the earliest instant that the next event can have
}

func (r register) search(p position, visited map[position]bool) bool {
	if visited[p] {
		return false
	}
	visited[p] = true
	if p.placed == 1<<len(r.events)-1 {
		return true
	}
	return slices.ContainsFunc(r.successors(p), func(next position) bool { return r.search(next, visited) })
}

func (r register) successors(p position) (next []position) {
	deadline := int64(never) // after it, some event could no longer be placed
	for i, e := range r.events {
		if p.placed&(1<<i) == 0 {
			deadline = min(deadline, e.end)
		}
	}
	for i, e := range r.events {
		if p.placed&(1<<i) != 0 || e.start > deadline {
			continue
		}
		after := position{placed: p.placed | 1<<i, value: p.value, time: max(p.time, e.start)}
		if e.action == maybeWrite || e.action == read && e.value == p.value {
			next = append(next, after)
		}
		if e.action != read {
			after.value = e.value
			next = append(next, after)
		}
	}
	for _, l := range r.losses {
		if l.overlaps(span{p.time, deadline}) && slices.Contains(l.from, p.value) {
			next = append(next, position{placed: p.placed, value: l.to, time: max(p.time, l.start)})
		}
	}
	return next
}

func TestRegister(t *testing.T) {
	at := func(start, end int64, a action, value string) event {
		return event{span: span{start, end}, action: a, value: value}
	}
	ejection := []loss{{span: span{10, 20}, from: []string{"old", "new"}, to: absent}}
	for _, c := range []struct {
		name   string
		events []event
		losses []loss
		want   bool
	}{
		{"a write reads back", []event{at(1, 2, write, "new"), at(3, 4, read, "new")}, nil, true},
		{"a write is lost", []event{at(1, 2, write, "new"), at(3, 4, read, "old")}, nil, false},
		{"a nil is false", []event{at(1, 2, read, absent)}, nil, false},
		{"a deleted value returns", []event{at(1, 2, write, absent), at(3, 4, read, absent), at(5, 6, read, "old")}, nil, false},
		{"a read overlaps a write", []event{at(1, 6, write, "new"), at(2, 3, read, "old"), at(4, 5, read, "new")}, nil, true},
		{"a failed write has no effect", []event{at(1, 2, maybeWrite, "new"), at(3, 4, read, "old")}, nil, true},
		{"a failed write lands late", []event{at(1, never, maybeWrite, "new"), at(3, 4, read, "old"), at(5, 6, read, "new")}, nil, true},
		{"a failed write is undone", []event{at(1, never, maybeWrite, "new"), at(3, 4, read, "new"), at(5, 6, read, "old")}, nil, false},
		{"a miss follows a loss", []event{at(1, 2, write, "new"), at(21, 22, read, absent)}, ejection, true},
		{"a miss precedes a loss", []event{at(1, 2, read, absent)}, ejection, false},
		{"a stale value follows a loss", []event{at(1, 2, write, "new"), at(21, 22, read, "old")}, ejection, false},
		{"a write after a loss is lost", []event{at(21, 22, write, "new"), at(23, 24, read, absent)}, ejection, false},
		{"a value held elsewhere is lost", []event{at(1, 2, write, "other"), at(21, 22, read, absent)}, ejection, false},
	} {
		got := register{initial: "old", events: c.events, losses: c.losses}.linearizable()
		if got != c.want {
			t.Errorf("%s: linearizable is %v, want %v", c.name, got, c.want)
		}
	}
}
