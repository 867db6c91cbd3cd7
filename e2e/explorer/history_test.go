package explorer

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
)

// errWrongAnswer marks a violation that a client could see.
var errWrongAnswer = errors.New("no single Redis could have given these answers")

// An excuse adjusts a key's history for something that the design does not promise.
// It runs once the schedule is over.
type excuse func(key string, r *register)

// history is what the clients of one schedule did and saw.
type history struct {
	clock clock

	mu      sync.Mutex
	events  map[string][]event // by key
	steps   []line
	excuses []excuse
	written int
}

// line is a line of a report.
type line struct {
	time int64
	text string
}

// newValue returns a value that no other write has, and that is not part of any other.
func (h *history) newValue() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.written++
	return fmt.Sprintf("<%d>", h.written)
}

func (h *history) add(key string, e event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events[key] = append(h.events[key], e)
}

func (h *history) allow(e excuse) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.excuses = append(h.excuses, e)
}

// note records a step of the schedule, for the report.
func (h *history) note(step string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.steps = append(h.steps, line{h.clock.now(), "-- " + step})
}

// verify checks each key's history, and describes the first that is wrong.
func (h *history) verify() error {
	var wrong []string
	var first register
	for _, key := range slices.Sorted(maps.Keys(h.events)) {
		r := register{initial: initialValue(key), events: slices.Clone(h.events[key])}
		for _, adjust := range h.excuses {
			adjust(key, &r)
		}
		if r.linearizable() {
			continue
		}
		if wrong == nil {
			first = r
		}
		wrong = append(wrong, key)
	}
	if wrong == nil {
		return nil
	}
	return fmt.Errorf("%w for %v\nhistory of %s, at first %q:\n%s", errWrongAnswer, wrong, wrong[0], first.initial, h.describe(first))
}

// describe lists a key's events among the steps of the schedule.
func (h *history) describe(r register) string {
	h.mu.Lock()
	lines := slices.Clone(h.steps)
	h.mu.Unlock()
	for _, e := range r.events {
		lines = append(lines, line{e.start, fmt.Sprintf("%s: %s %q, %s", e.client, e.action, e.value, until(e.span))})
	}
	for _, l := range r.losses {
		lines = append(lines, line{l.start, fmt.Sprintf("%s may turn %q into %q, %s", l.cause, l.from, l.to, until(l.span))})
	}
	slices.SortFunc(lines, func(a, b line) int { return cmp.Compare(a.time, b.time) })
	var text strings.Builder
	for _, l := range lines {
		fmt.Fprintf(&text, "%6d %s\n", l.time, l.text)
	}
	return text.String()
}

func until(s span) string {
	if s.end == never {
		return "with no end"
	}
	return fmt.Sprint("until ", s.end)
}
