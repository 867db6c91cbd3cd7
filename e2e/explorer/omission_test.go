package explorer

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
)

// TestFindsOmittedSafeguards takes out one safeguard at a time, and searches a pair of operations that needs it.
func TestFindsOmittedSafeguards(t *testing.T) {
	e := newExplorer(t, workers)
	for _, c := range []struct {
		omit          env.Omission
		first, second string
	}{
		{env.OmitLeaseProof, "sweep", "gather"},
		{env.OmitServerProof, "sweep", "readdress"},
		{env.OmitFormerFence, "write", "readdress"},
	} {
		e.tuning.Omit = c.omit
		found, ok := e.findWrongAnswer(operationNamed(c.first), operationNamed(c.second))
		if !ok {
			t.Errorf("without the %s, no schedule of %s and %s gives a wrong answer", c.omit, c.first, c.second)
			continue
		}
		t.Logf("without the %s: %s", c.omit, found)
		e.tuning.Omit = ""
		for _, v := range e.search([]schedule{found}, func(outcome) bool { return true }).violations {
			t.Errorf("with the %s too: %s", c.omit, v.report)
		}
	}
}

// findWrongAnswer searches a pair's schedules. On a loaded machine a mover may
// fence a proxy that is only slow, which hides a fault, so it tries again with more patience.
func (e *explorer) findWrongAnswer(first, second operation) (schedule, bool) {
	wrongAnswer := func(v violation) bool { return errors.Is(v.err, errWrongAnswer) }
	for _, factor := range []time.Duration{2, 8, 32} {
		e.tuning.Patience = factor * patience
		schedules := e.schedules([]operation{first}, []operation{second})
		o := e.search(schedules, func(o outcome) bool { return !slices.ContainsFunc(o.violations, wrongAnswer) })
		i := slices.IndexFunc(o.violations, wrongAnswer)
		if i >= 0 {
			return o.violations[i].schedule, true
		}
	}
	return schedule{}, false
}
