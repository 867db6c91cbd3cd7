package stats

import (
	"math/bits"
	"time"
)

// The bounds of a Latency's buckets start at FirstBucket, and double.
const (
	FirstBucket = 125 * time.Microsecond
	Buckets     = 16
)

// Latency is a histogram. Its last count is of what passed every bound.
type Latency struct {
	Counts [Buckets + 1]int64
	Micros int64 // the sum; in nanoseconds, blocked clients could overflow it
}

// Observe counts one duration.
func (h *Latency) Observe(d time.Duration) {
	h.Counts[min(bits.Len64(uint64(max(d-1, 0))/uint64(FirstBucket)), Buckets)]++
	h.Micros += d.Microseconds()
}

func (h *Latency) add(o *Latency) {
	for i, n := range o.Counts {
		h.Counts[i] += n
	}
	h.Micros += o.Micros
}

// Count is the number of observations.
func (h *Latency) Count() (total int64) {
	for _, n := range h.Counts {
		total += n
	}
	return total
}
