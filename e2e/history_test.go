package e2e

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// event is an operation as its client saw it.
type event struct {
	operation
	proxy      int
	begin, end time.Duration
	reply      string
}

// indeterminate events may take effect at any time after they begin, or never.
func (e event) indeterminate() bool { return isError(e.reply) }

func (e event) String() string {
	return fmt.Sprintf("%9.4f to %9.4f  p%d %v: %q", e.begin.Seconds(), e.end.Seconds(), e.proxy, e.commands, e.reply)
}

var model = porcupine.Model{
	Init: func() any { return contents{} },
	Step: func(state, input, _ any) (bool, any) {
		now, e := state.(contents), input.(event)
		reply := e.apply(&now)
		return e.indeterminate() || reply == e.reply, now
	},
}

// history is what clients were told, by cell. It is safe for concurrent use.
type history struct {
	start time.Time

	mu                sync.Mutex
	events            map[cell][]event
	succeeded, failed int
}

func newHistory() *history { return &history{start: time.Now(), events: map[cell][]event{}} }

// perform runs an operation through a client that is connected, and records it.
func (h *history) perform(conn *client, proxy int, c cell, op operation) event {
	e := event{operation: op, proxy: proxy, begin: time.Since(h.start)}
	replies, err := conn.do(op.commands...)
	if e.end = time.Since(h.start); err != nil {
		e.reply = "-" + err.Error()
	} else {
		e.reply = replies[len(replies)-1]
	}
	h.add(c, e)
	return e
}

// readAll records the value of every key, once a proxy gives them all.
func (h *history) readAll(p *process, proxy int, cells []cell) {
	p.t.Helper()
	for batch := range slices.Chunk(cells, 100) {
		var commands [][]string
		for _, c := range batch {
			commands = slices.Concat(commands, get(c, text).commands, get(c, counter).commands)
		}
		begin := time.Since(h.start)
		replies := p.insist(commands)
		end := time.Since(h.start)
		for i, reply := range replies {
			h.add(batch[i/2], event{get(batch[i/2], i%2), proxy, begin, end, reply})
		}
	}
}

func (h *history) add(c cell, e event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if e.indeterminate() {
		h.failed++
	} else {
		h.succeeded++
	}
	if !e.indeterminate() || !e.readOnly { // a failed read says nothing
		h.events[c] = append(h.events[c], e)
	}
}

func (h *history) counts() (succeeded, failed int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.succeeded, h.failed
}

// violations describes each cell whose events no single Redis could have produced.
func (h *history) violations(t *testing.T) (found []string) {
	t.Helper()
	h.mu.Lock()
	defer h.mu.Unlock()
	for c, events := range h.events {
		slices.SortFunc(events, func(a, b event) int { return cmp.Compare(a.begin, b.begin) })
		ops := make([]porcupine.Operation, len(events))
		for i, e := range events {
			ops[i] = porcupine.Operation{Input: e, Call: int64(e.begin), Return: int64(e.end)}
			if e.indeterminate() {
				ops[i].Return = math.MaxInt64
			}
		}
		switch result, info := porcupine.CheckOperationsVerbose(model, ops, hang); result {
		case porcupine.Unknown:
			t.Fatalf("the checker gave up on the %d events of %v", len(events), c)
		case porcupine.Illegal:
			found = append(found, explain(events, info.PartialLinearizations()[0]))
		}
	}
	return found
}

// explain shows the events around the first that the longest legal order leaves out.
func explain(events []event, orders [][]int) string {
	var longest []int
	for _, order := range orders {
		if len(order) > len(longest) {
			longest = order
		}
	}
	stuck := 0
	for stuck < len(events)-1 && (slices.Contains(longest, stuck) || events[stuck].indeterminate()) {
		stuck++
	}
	var out strings.Builder
	for i := max(stuck-10, 0); i < min(stuck+5, len(events)); i++ {
		mark := " "
		if i == stuck {
			mark = ">"
		}
		fmt.Fprintln(&out, mark, events[i])
	}
	return out.String()
}
