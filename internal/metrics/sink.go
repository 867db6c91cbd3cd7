package metrics

import (
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// sink sends samples that have some labels in common.
type sink struct {
	out    chan<- prometheus.Metric
	labels []string
}

func (s sink) with(label string) sink { return sink{s.out, append(slices.Clip(s.labels), label)} }

func (s sink) put(f family, value int64) { s.putFloat(f, float64(value)) }

func (s sink) putFloat(f family, value float64) {
	m, err := prometheus.NewConstMetric(f.Desc, f.kind, value, s.labels...)
	s.send(f, m, err)
}

func (s sink) latency(f family, h stats.Latency) {
	var bounds [stats.Buckets]time.Duration
	for i := range bounds {
		bounds[i] = stats.FirstBucket << i
	}
	s.histogram(f, bounds[:], h.Counts[:], float64(h.Micros)/1e6)
}

// histogram takes the count of each bucket alone, and one more of what passed every bound.
func (s sink) histogram(f family, bounds []time.Duration, counts []int64, seconds float64) {
	buckets, total := make(map[float64]uint64, len(bounds)), uint64(0)
	for i, n := range counts {
		if total += uint64(n); i < len(bounds) {
			buckets[bounds[i].Seconds()] = total
		}
	}
	m, err := prometheus.NewConstHistogram(f.Desc, total, seconds, buckets, s.labels...)
	s.send(f, m, err)
}

func (s sink) send(f family, m prometheus.Metric, err error) {
	if err != nil { // a name that is not UTF-8
		m = prometheus.NewInvalidMetric(f.Desc, err)
	}
	s.out <- m
}
