package stats

import (
	"fmt"
	"math"
	"testing"
	"time"
)

// The sampler's gaps are not seeded. The tolerances are over six standard deviations.
func TestTheSamplerFindsHotKeysAndForgetsThem(t *testing.T) {
	t.Parallel()
	var s Sampler
	var now time.Duration
	// run plays seconds of 100,000 commands, of which every tenth names the hot key and the others never repeat.
	run := func(seconds int, hot string) {
		var key []byte
		for range seconds {
			for i := range 100_000 {
				if s.Due() {
					if key = fmt.Appendf(key[:0], "cold:%d:%d", now, i); i%10 == 0 {
						key = append(key[:0], hot...)
					}
					s.Count([][]byte{key})
				}
			}
			now += time.Second
			s.Fade(now)
		}
	}
	rates := func() map[string]float64 {
		all := map[string]float64{}
		for k, rate := range s.hottest(now) {
			all[k.printable()] = rate
		}
		return all
	}
	run(5, "first")
	if got := rates(); len(got) != 1 || math.Abs(got["first"]-10_000) > 2500 {
		t.Errorf("got %v, want only first, at 10000", got)
	}
	run(20, "second")
	if got := rates(); got["first"] > 500 || math.Abs(got["second"]-10_000) > 2500 {
		t.Errorf("got %v, want second at 10000, and first all but gone", got)
	}
	now += 2 * time.Minute
	if s.Fade(now); len(rates()) > 0 {
		t.Errorf("after two quiet minutes: %v", rates())
	}
}

func TestTheSamplerKeepsTheBiggestKeysForAMinute(t *testing.T) {
	t.Parallel()
	var s Sampler
	sizes := func() map[string]int {
		all := map[string]int{}
		for k, size := range s.biggest() {
			all[k.printable()] = size
		}
		return all
	}
	s.Weigh(s.Begin([]byte("big"), 0), 5000, 0)
	s.Weigh(s.Begin([]byte("big"), 0), 10, 0)
	for i := range 1000 {
		s.Weigh(s.Begin(fmt.Append(nil, i), 0), i, time.Minute)
	}
	if got := sizes(); len(got) != bigSlots || got["big"] != 5000 || got["999"] != 999 {
		t.Errorf("got %v", got)
	}
	if s.Fade(bigMemory + time.Second); sizes()["big"] != 0 || sizes()["999"] != 999 {
		t.Errorf("a minute later: %v", sizes())
	}
}

func TestLatencyBucketsIncludeTheirBounds(t *testing.T) {
	t.Parallel()
	for d, want := range map[time.Duration]int{0: 0, FirstBucket: 0, FirstBucket + 1: 1, time.Millisecond: 3, time.Millisecond + 1: 4, time.Hour: Buckets} {
		var h Latency
		if h.Observe(d); h.Counts[want] != 1 {
			t.Errorf("%v: got %v, want bucket %d", d, h.Counts, want)
		}
	}
}
