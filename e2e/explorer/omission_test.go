package explorer

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

// omission is a safeguard, and a pair of operations that needs it.
type omission struct {
	omit          env.Omission
	first, second string
	trips         string // only round trips with this in their names are tried
}

func TestFindsOmittedSafeguards(t *testing.T) {
	omissions := []omission{{omit: env.OmitFormerFence, first: "write", second: "readdress"}}
	if chosenKind() == perKey { // these two guard the sweep of entries
		omissions = append(omissions,
			omission{omit: env.OmitLeaseProof, first: "sweep", second: "gather"},
			omission{omit: env.OmitServerProof, first: "sweep", second: "readdress"})
	}
	findOmissions(t, newExplorer(t, chosenKind()), omissions...)
}

func TestFindsOverlookedStrangers(t *testing.T) {
	proxytest.GroupedRunOnly(t)
	findOmissions(t, newLoneExplorer(t, grouped), omission{omit: env.OmitStrangers, first: "cold-start", second: "move", trips: ".SET."})
}

// findOmissions takes out one safeguard at a time, and searches its pair.
func findOmissions(t *testing.T, e *explorer, omissions ...omission) {
	for _, c := range omissions {
		e.tuning.Omit = c.omit
		found, ok := e.findWrongAnswer(c)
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
func (e *explorer) findWrongAnswer(c omission) (schedule, bool) {
	wrongAnswer := func(v violation) bool { return errors.Is(v.err, errWrongAnswer) }
	for _, factor := range []time.Duration{2, 8, 32} {
		e.tuning.Patience = factor * patience
		schedules := e.schedules([]operation{operationNamed(c.first)}, []operation{operationNamed(c.second)})
		schedules = slices.DeleteFunc(schedules, func(s schedule) bool { return !strings.Contains(s.trip, c.trips) })
		o := e.search(schedules, func(o outcome) bool { return !slices.ContainsFunc(o.violations, wrongAnswer) })
		i := slices.IndexFunc(o.violations, wrongAnswer)
		if i >= 0 {
			return o.violations[i].schedule, true
		}
	}
	return schedule{}, false
}
