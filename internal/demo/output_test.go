package demo

import "testing"

func TestGapIsTheFullestOverTheMean(t *testing.T) {
	for want, counts := range map[int64][]int64{0: {5, 5, 5}, 1: {4, 5, 6}, 6: {0, 0, 9}} {
		if got := gap(counts); got != want {
			t.Errorf("gap(%v) = %d, want %d", counts, got, want)
		}
	}
}

func TestCommas(t *testing.T) {
	for n, want := range map[int64]string{0: "0", 999: "999", 1000: "1,000", 100000: "100,000", 1234567: "1,234,567"} {
		if got := commas(n); got != want {
			t.Errorf("commas(%d) = %s", n, got)
		}
	}
}
