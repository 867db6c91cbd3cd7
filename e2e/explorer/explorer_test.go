// Package explorer searches for interleavings that break the design's invariants, on real Redis servers.
//
// A schedule names two operations and one of the first's round trips. It runs so:
//
//  1. A third proxy routes some writes, which stay on the wire.
//  2. The first operation runs on the first proxy, up to that round trip. There it meets its fate, and its lease lapses.
//  3. The second operation runs on the second proxy. Then clients of both proxies read and write.
//  4. The first operation goes on. Then the third proxy's writes arrive.
//  5. Every key is read through every proxy. Its history must be one that a single Redis could have had.
//
// Each proxy reaches the servers through relays of its own, and is held there.
// An operation's round trips are learnt by running it, so a change of protocol needs no change here.
package explorer

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

const (
	poolEnv     = "IDEAPROXY_POOL"     // the kind of pool
	soakEnv     = "IDEAPROXY_SOAK"     // if set, every schedule runs
	seedEnv     = "IDEAPROXY_SEED"     // of the sample
	scheduleEnv = "IDEAPROXY_SCHEDULE" // the names of schedules to run alone, with spaces between
	matchEnv    = "IDEAPROXY_MATCH"    // a regular expression: every schedule whose name matches runs

	sampleSize    = 24
	groupedFirsts = 2 // operations in the sample of grouped schedules; each must be rehearsed
	groupedSample = 6
	fullReports   = 30 // later violations are only named
	progressEvery = 10 * time.Second
)

func TestMain(m *testing.M) {
	debug.SetGCPercent(400) // short-lived proxies make much garbage beside a small heap
	m.Run()
}

func TestInterleavings(t *testing.T) {
	e := newExplorer(t, chosenKind())
	explore(t, e, choose(t, e))
}

// TestGroupedSample keeps grouped pools in a run that does not ask for them.
func TestGroupedSample(t *testing.T) {
	if chosenKind() == grouped {
		t.Skip("TestInterleavings has a larger sample")
	}
	e := newExplorer(t, grouped)
	seed := chosenSeed(t)
	firsts := slices.DeleteFunc(grouped.operations(), func(op operation) bool { return op.only != grouped })
	rand.New(rand.NewPCG(seed, 0)).Shuffle(len(firsts), func(i, j int) { firsts[i], firsts[j] = firsts[j], firsts[i] })
	all := e.schedules(firsts[:groupedFirsts], grouped.operations())
	shuffle(all, seed)
	explore(t, e, all[:min(groupedSample, len(all))])
}

// TestPastViolations runs the schedules that have shown a fault.
func TestPastViolations(t *testing.T) {
	// The directory is lost again as a scanned node is sealed. Its owner must not vouch for the holdings from before the scan.
	s, err := parseSchedule("rescan,n0.MULTI.2,pause,rebuild,n0")
	redistest.Must(t, err)
	explore(t, newLoneExplorer(t, grouped), []schedule{s})
}

func explore(t *testing.T, e *explorer, schedules []schedule) {
	start := time.Now()
	shown := start
	reported := 0
	o := e.search(schedules, func(o outcome) bool {
		for _, v := range o.violations[reported:] {
			reported++
			if reported <= fullReports {
				t.Error(v.report)
			} else {
				t.Errorf("%s=%s: %.200q", scheduleEnv, v.schedule, v.err)
			}
		}
		if time.Since(shown) > progressEvery {
			shown = time.Now()
			t.Log(progress(o, len(schedules), start))
		}
		return true
	})
	t.Log(progress(o, len(schedules), start))
	if 2*o.missed >= o.ran {
		t.Errorf("%d of %d schedules never came to their round trip", o.missed, o.ran)
	}
}

func progress(o outcome, total int, start time.Time) string {
	return fmt.Sprintf("%d of %d schedules in %v: %d violations, %d missed their round trip",
		o.ran, total, time.Since(start).Round(time.Second), len(o.violations), o.missed)
}

// choose returns the schedules that the environment asks for.
func choose(t *testing.T, e *explorer) []schedule {
	if names := os.Getenv(scheduleEnv); names != "" {
		var named []schedule
		for name := range strings.FieldsSeq(names) {
			s, err := parseSchedule(name)
			redistest.Must(t, err)
			named = append(named, s)
		}
		return named
	}
	seed := chosenSeed(t)
	wanted, err := regexp.Compile(os.Getenv(matchEnv))
	redistest.Must(t, err)
	all := e.schedules(e.kind.operations(), e.kind.operations())
	all = slices.DeleteFunc(all, func(s schedule) bool { return !wanted.MatchString(s.String()) })
	shuffle(all, seed)
	if os.Getenv(soakEnv) != "" || os.Getenv(matchEnv) != "" {
		return all
	}
	t.Logf("a sample of %d schedules, with %s=%d", len(all), seedEnv, seed)
	return all[:min(sampleSize, len(all))]
}

func chosenSeed(t *testing.T) uint64 {
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv(seedEnv), "1"), 10, 64)
	redistest.Must(t, err)
	return seed
}

// shuffle orders schedules by a seeded hash of their names. A round trip
// that one rehearsal has and another lacks then leaves the rest of a sample as it is.
func shuffle(schedules []schedule, seed uint64) {
	rank := func(s schedule) uint64 { return rand.NewPCG(seed, xxhash.Sum64String(s.String())).Uint64() }
	slices.SortFunc(schedules, func(a, b schedule) int { return cmp.Compare(rank(a), rank(b)) })
}
