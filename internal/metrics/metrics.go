// Package metrics serves a process's pools to Prometheus. It counts nothing
// itself: a scrape reads the counters that the event loops and the pools keep.
package metrics

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sync/singleflight"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

const (
	loadWait   = time.Second // for the nodes' loads, after which a scrape goes without them
	maxScrapes = 8           // at once
)

// Handler serves the metrics of whichever servers there are at each scrape.
func Handler(servers func() []*proxy.Server, budget *flow.Budget) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		&collector{servers: servers, budget: budget},
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: maxScrapes})
}

type collector struct {
	servers func() []*proxy.Server
	budget  *flow.Budget
	reading singleflight.Group // so that scrapes do not pile up behind a hung directory
}

// Describe says nothing, which Prometheus allows of a collector whose metrics come and go.
func (*collector) Describe(chan<- *prometheus.Desc) {}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	sink{out: out}.put(bufferLimit, int64(c.budget.Limit()))
	var all sync.WaitGroup
	for _, s := range c.servers() {
		p := s.Pool()
		to := sink{out: out}.with(p.Config.Name)
		all.Go(func() {
			to.traffic(s.Stats())
			to.counters(p.Counters())
			to.health(p)
			if status, ok := c.status(p); ok {
				to.loads(status)
			}
		})
	}
	all.Wait()
}

func (c *collector) status(p *pool.Pool) (pool.Status, bool) {
	read := c.reading.DoChan(p.Config.Name, func() (any, error) {
		ctx, cancel := context.WithTimeout(context.Background(), loadWait*3/4) // a hung node costs only its own load
		defer cancel()
		return p.Status(ctx), nil
	})
	select {
	case result := <-read:
		return result.Val.(pool.Status), true
	case <-time.After(loadWait):
		return pool.Status{}, false
	}
}

func (s sink) traffic(counted stats.Snapshot) {
	for _, c := range counted.Commands {
		to := s.with(c.Name)
		to.put(requests, c.Latency.Count())
		to.put(requestErrors, c.Errors)
		to.latency(requestDuration, c.Latency)
	}
	for _, n := range counted.Nodes {
		to := s.with(n.Name)
		to.put(nodeRequests, n.Requests)
		to.put(nodeErrors, n.Errors)
		to.put(nodeSent, n.RequestBytes)
		to.put(nodeReceived, n.ResponseBytes)
		to.latency(nodeDuration, n.Latency)
	}
	s.put(cacheHits, counted.CacheHits)
	s.put(clients, counted.ClientConnections)
	s.put(connections, counted.TotalClients)
	s.put(shed, counted.Shed)
	s.put(buffered, counted.Buffered)
}

func (s sink) counters(c pool.Counters) {
	s.put(placements, c.Placements)
	s.put(rounds, c.Rounds)
	s.put(cacheMisses, c.Misses)
	s.put(claims, c.Claims)
	s.put(directoryErrors, c.Failures)
	s.histogram(directoryDuration, pool.LatencyBounds[:], c.Latency[:], c.LatencySum.Seconds())
	s.put(moved, c.Moved)
	s.put(gathers, c.Gathers)
	s.put(fences, c.Fences)
	s.put(swept, c.Swept)
}

func (s sink) health(p *pool.Pool) {
	s.put(ready, oneIf(p.Problem() == nil))
	up := map[string]bool{}
	for _, n := range p.View().Nodes {
		up[n.Name] = n.Link.Err() == nil
	}
	for _, n := range p.Histories() { // which has ejected nodes too
		s.with(n.Name).put(nodeUp, oneIf(up[n.Name]))
	}
}

func (s sink) loads(status pool.Status) {
	some := false
	for _, n := range status.Nodes {
		if n.State != "down" && n.State != "ejected" {
			some = true
			s.with(n.Name).put(nodeKeys, n.Keys)
			s.with(n.Name).put(nodeMemory, n.Bytes)
		}
	}
	switch {
	case !some: // a gap of 0 would look like balance
	case status.Balance == "bytes":
		s.putFloat(gapBytes, status.Gap)
	default:
		s.putFloat(gapKeys, status.Gap)
	}
}

func oneIf(on bool) int64 {
	if on {
		return 1
	}
	return 0
}
