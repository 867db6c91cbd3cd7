package placer

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// metrics have no label that a caller's text could reach.
type metrics struct {
	registry                                *prometheus.Registry
	requests                                *prometheus.CounterVec
	seconds                                 *prometheus.HistogramVec
	placements, refusals, probes, conflicts prometheus.Counter
	hosts, vms                              prometheus.Gauge
}

func newMetrics() *metrics {
	const prefix = "ideaproxy_placer_"
	registry := prometheus.NewRegistry()
	with := promauto.With(registry)
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: prefix + name, Help: help})
	}
	gauge := func(name, help string) prometheus.Gauge {
		return with.NewGauge(prometheus.GaugeOpts{Name: prefix + name, Help: help})
	}
	return &metrics{
		registry: registry,
		requests: with.NewCounterVec(prometheus.CounterOpts{
			Name: prefix + "requests_total", Help: "API requests answered.",
		}, []string{"route", "status"}),
		seconds: with.NewHistogramVec(prometheus.HistogramOpts{
			Name: prefix + "request_duration_seconds", Help: "Time to answer an API request.",
			Buckets: prometheus.ExponentialBuckets(0.00025, 4, 9),
		}, []string{"route"}),
		placements: counter("placements_total", "VMs that this placer placed."),
		refusals:   counter("refusals_total", "Requests refused because no host could take a VM."),
		probes:     counter("probes_total", "Hosts examined for those placements."),
		conflicts:  counter("conflicts_total", "Commits that lost to another placer."),
		hosts:      gauge("hosts", "Hosts in the store."),
		vms:        gauge("vms", "VMs in the store."),
	}
}

func (m *metrics) observe(d decision) {
	if failure, ok := errors.AsType[*Failure](d.err); ok && failure.Code == codeNoHost && !d.job.dryRun {
		m.refusals.Inc()
	}
	if d.writes && d.txn.placed > 0 {
		m.placements.Add(float64(d.txn.placed))
		m.probes.Add(float64(d.txn.probes))
	}
}
