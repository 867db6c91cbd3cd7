package report

import (
	"errors"
	"testing"
)

func TestEveryFindingIsCountedAndTheFirstOfEachKindAreListed(t *testing.T) {
	var f Findings
	for range maxListed + 5 {
		f.Add(Finding{Kind: Stray, Key: "\xff"})
	}
	f.AddUnavailable("n1", errors.New("down"))
	if f.Counts[Stray] != maxListed+5 || len(f.List) != maxListed+1 {
		t.Fatalf("counts %v, %d listed", f.Counts, len(f.List))
	}
	if got := f.List[0].Key; got != `"\xff"` {
		t.Errorf("a binary key is listed as %q", got)
	}
	if got := f.List[maxListed]; got != (Finding{Kind: Unavailable, Node: "n1", Detail: "down"}) {
		t.Errorf("%+v", got)
	}
}
