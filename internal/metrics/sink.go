package metrics

import (
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// sink sends samples that have some labels in common. A metric's name is given without its prefix.
type sink struct {
	out            chan<- prometheus.Metric
	labels, values []string
}

func (s sink) with(label, value string) sink {
	return sink{s.out, append(slices.Clip(s.labels), label), append(slices.Clip(s.values), value)}
}

func (s sink) desc(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("ideaproxy_"+name, help, s.labels, nil)
}

func (s sink) counter(name, help string, n int64) {
	s.sample(s.desc(name, help), prometheus.CounterValue, float64(n))
}

func (s sink) gauge(name, help string, n int64) {
	s.sample(s.desc(name, help), prometheus.GaugeValue, float64(n))
}

func (s sink) sample(desc *prometheus.Desc, kind prometheus.ValueType, value float64) {
	m, err := prometheus.NewConstMetric(desc, kind, value, s.values...)
	s.send(desc, m, err)
}

func (s sink) latency(name, help string, h stats.Latency) {
	var bounds [stats.Buckets]time.Duration
	for i := range bounds {
		bounds[i] = stats.FirstBucket << i
	}
	s.histogram(name, help, bounds[:], h.Counts[:], float64(h.Micros)/1e6)
}

// histogram takes counts that are not cumulative: one for each bound, and a last for what exceeded them all.
func (s sink) histogram(name, help string, bounds []time.Duration, counts []int64, seconds float64) {
	buckets, total := make(map[float64]uint64, len(bounds)), uint64(0)
	for i, n := range counts {
		total += uint64(n)
		if i < len(bounds) {
			buckets[bounds[i].Seconds()] = total
		}
	}
	desc := s.desc(name, help)
	m, err := prometheus.NewConstHistogram(desc, total, seconds, buckets, s.values...)
	s.send(desc, m, err)
}

func (s sink) send(desc *prometheus.Desc, m prometheus.Metric, err error) {
	if err != nil { // a label that is not UTF-8
		m = prometheus.NewInvalidMetric(desc, err)
	}
	s.out <- m
}
