package mover

import (
	"testing"
	"time"
)

func TestTargetsOfHugeWeightsAndLoads(t *testing.T) {
	shares := []Share{{Load: 8e9, weight: 1<<31 - 1}, {weight: 1<<31 - 1}, {weight: 1<<31 - 1}, {weight: 1<<31 - 1}}
	if setTargets(shares); shares[0].Target != 2e9 || shares[3].Target != 2e9 {
		t.Errorf("%+v", shares)
	}
}

// Redis gives a PTTL of 0 only in a key's last millisecond, which no test can aim for.
func TestRaceAKeyInItsLastMillisecondDoesNotBecomeImmortal(t *testing.T) {
	now := time.Now()
	for pttl, want := range map[int64]struct{ copied, expires bool }{-2: {}, 0: {}, -1: {true, false}, 1: {true, true}} {
		d, copied := newDumped("k", []byte("payload"), pttl, now)
		if copied != want.copied || d.expires.IsZero() == want.expires {
			t.Errorf("PTTL %d: copied %v, expires %v", pttl, copied, d.expires)
		}
	}
}
