package check

import (
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover/report"
)

func TestAKeySeenTwiceIsNoCollision(t *testing.T) {
	shared := sharedUnits([]fingerprint{{1, 10}, {2, 20}, {3, 30}, {1, 10}, {2, 21}})
	if len(shared) != 1 || !shared[2] {
		t.Errorf("shared: %v", shared)
	}
}

func TestFixedAndKeptCopiesAreNoProblems(t *testing.T) {
	r := Report{Fixed: 2}
	r.Counts = map[report.Kind]int64{report.Orphan: 3, report.Aside: 4, report.Kept: 50}
	if got := r.Problems(); got != 5 {
		t.Errorf("%d problems", got)
	}
}
