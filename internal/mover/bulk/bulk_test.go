package bulk

import (
	"cmp"
	"errors"
	"slices"
	"strconv"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/store"
)

func units(n int) (all []store.Unit) {
	for i := range n {
		u, _ := store.Naming{Bits: 64}.Unit([]byte(strconv.Itoa(i)))
		all = append(all, u)
	}
	return all
}

func TestARunIsWrittenInOrderOnceAndSharedEvenly(t *testing.T) {
	var written []Entry
	w := NewWriter(t.Context(), 1e6, 1e5, func(batch []Entry) error {
		if len(batch) > protocol.CallSize {
			t.Errorf("a batch of %d", len(batch))
		}
		written = append(written, batch...)
		return nil
	})
	all := units(2000)
	if err := w.Finish(errors.Join(w.Add(all, 1), w.Add(all, 2), w.Add(all, 1))); err != nil || len(written) != 4000 {
		t.Fatalf("%d written: %v", len(written), err)
	}
	if !slices.IsSortedFunc(written, func(a, b Entry) int { return cmp.Compare(a.Unit.Order(), b.Unit.Order()) }) {
		t.Error("they are not in the directory's order")
	}
	seen, wins := map[store.Unit]bool{}, map[uint32]int{}
	for _, e := range written {
		if !seen[e.Unit] {
			seen[e.Unit] = true
			wins[e.Node]++
		}
	}
	if min(wins[1], wins[2]) < 800 {
		t.Errorf("the nodes come first %v times", wins)
	}
}

func TestNothingIsWrittenAfterAFailure(t *testing.T) {
	failure, calls := errors.New("deposed"), 0
	w := NewWriter(t.Context(), 0, 0, func([]Entry) error {
		calls++
		return failure
	})
	if err := w.Finish(w.Add(units(5000), 1)); !errors.Is(err, failure) || calls != 1 {
		t.Errorf("%d writes, and %v", calls, err)
	}
}
