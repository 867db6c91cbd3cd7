package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// soakRound bounds the history that the checker gets at once.
const soakRound = 15 * time.Second

func TestFaultRun(t *testing.T) {
	t.Parallel()
	total, seed := 3*time.Second, uint64(1)
	var err error
	if s := os.Getenv(soakEnv); s != "" {
		total, err = time.ParseDuration(s)
		seed = rand.Uint64N(1e9)
		redistest.Must(t, err)
	}
	if s := os.Getenv(seedEnv); s != "" {
		seed, err = strconv.ParseUint(s, 10, 64)
		redistest.Must(t, err)
	}
	for start := time.Now(); ; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { faultRound(t, seed, min(total, soakRound)) })
		if time.Since(start) >= total {
			return
		}
	}
}

func faultRound(t *testing.T, seed uint64, d time.Duration) {
	r := newRound(t, seed)
	r.run(d)
	succeeded, failed := r.work.counts()
	t.Logf("%s=%d: %d operations succeeded and %d were indeterminate; %v", seedEnv, seed, succeeded, failed, r.tally)

	// The history so far comes first, since a damaged key may never be readable again.
	wantLinearizable(t, r.work.history)
	for i, p := range r.proxies {
		p.awaitReady()
		r.work.readAll(p, i, r.work.cells)
	}
	wantLinearizable(t, r.work.history)

	var out Outcome
	redistest.Eventually(t, "a check to finish", func() bool { // its short lease may lapse
		out = Outcome{}
		return await(r.proxies[0].begin(Job{Verb: "check"}, &out)) == nil
	})
	if out.Problems > 0 {
		t.Errorf("check found %d problems: %+v", out.Problems, out.Findings)
	}
}

func wantLinearizable(t *testing.T, h *history) {
	t.Helper()
	if found := h.violations(t); len(found) > 0 {
		t.Fatalf("%d cells are not linearizable, among them:\n%s", len(found), strings.Join(found[:min(len(found), 3)], "\n"))
	}
}
