// Package metrics owns the names and labels under which a process's pools are served to Prometheus.
// It counts nothing itself: a scrape reads the counters that the event loops and the pools keep.
//
// Names are a promise: add, and never change. No label holds a client's text, and none multiplies nodes by commands.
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
	sink{out: out}.gauge("buffer_limit_bytes", "The most that all pools may hold for clients.", int64(c.budget.Limit()))
	var all sync.WaitGroup
	for _, s := range c.servers() {
		p := s.Pool()
		to := sink{out: out}.with("pool", p.Config.Name)
		all.Go(func() {
			to.traffic(s.Stats())
			to.counters(p.Counters())
			to.health(p)
			to.overrides(p)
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
		to := s.with("command", c.Name)
		to.counter("requests_total", "Commands answered.", c.Latency.Count())
		to.counter("request_errors_total", "Commands answered with an error.", c.Errors)
		to.latency("request_duration_seconds", "Time from a command's turn in its pipeline to its reply.", c.Latency)
	}
	for _, n := range counted.Nodes {
		to := s.with("node", n.Name)
		to.counter("node_requests_total", "Commands sent to the node.", n.Requests)
		to.counter("node_errors_total", "Error replies from the node, and commands lost with a connection to it.", n.Errors)
		to.counter("node_sent_bytes_total", "Bytes of commands sent to the node.", n.RequestBytes)
		to.counter("node_received_bytes_total", "Bytes of replies from the node.", n.ResponseBytes)
		to.latency("node_request_duration_seconds", "Time for the node to answer a command that does not block.", n.Latency)
	}
	s.counter("cache_hits_total", "Keys routed from the cache.", counted.CacheHits)
	s.gauge("clients", "Clients connected.", counted.ClientConnections)
	s.counter("client_connections_total", "Clients that have connected.", counted.TotalClients)
	s.counter("clients_shed_total", "Clients closed for falling behind or holding too much.", counted.Shed)
	s.gauge("buffered_bytes", "Bytes held for clients.", counted.Buffered)
}

func (s sink) counters(c pool.Counters) {
	s.counter("placements_total", "Times that the rule chose a node.", c.Placements)
	s.counter("placement_rounds_total", "Rounds that the rule took to choose.", c.Rounds)
	s.counter("cache_misses_total", "Units that the directory was asked about.", c.Misses)
	s.counter("claims_total", "Entries that this proxy created.", c.Claims)
	s.counter("directory_errors_total", "Calls to the directory that failed.", c.Failures)
	s.histogram("directory_request_duration_seconds", "Time for the directory to answer a batch of look-ups and claims.", pool.LatencyBounds[:], c.Latency[:], c.LatencySum.Seconds())
	s.counter("moved_keys_total", "Keys that this proxy moved.", c.Moved)
	s.counter("gathers_total", "Gathers that moved keys.", c.Gathers)
	s.counter("fences_total", "Silent proxies that this one fenced.", c.Fences)
	s.counter("swept_entries_total", "Entries, or overrides, that this proxy swept.", c.Swept)
}

func (s sink) health(p *pool.Pool) {
	s.gauge("ready", "Whether the pool can serve every key, but for nodes that are down.", oneIf(p.Problem() == nil))
	state, _ := p.Health()
	for _, each := range []pool.State{pool.Serving, pool.Degraded, pool.Down} {
		s.with("state", string(each)).gauge("state", "1 for the state that the pool is in.", oneIf(each == state))
	}
	s.gauge("rebuilding", "Whether the pool is served while its directory is rebuilt.", oneIf(p.View().Filling))
	up := map[string]bool{}
	for _, n := range p.View().Nodes {
		up[n.Name] = n.Link.Err() == nil
		s.with("node", n.Name).gauge("node_refusing", "Whether the node takes no writes, or is nearly full.", oneIf(n.Link.Refusal() != nil))
	}
	for _, n := range p.Histories() { // which has ejected nodes too
		s.with("node", n.Name).gauge("node_up", "Whether the node answers this proxy.", oneIf(up[n.Name]))
	}
}

func (s sink) overrides(p *pool.Pool) {
	table := p.View().Table
	if table == nil {
		return
	}
	s.gauge("overrides", "Keys and tags of a grouped pool that are placed apart from their group.", int64(table.Overrides()))
	s.gauge("overrides_limit", "The most overrides that the pool may have.", int64(p.MaxOverrides()))
}

func (s sink) loads(status pool.Status) {
	some := false
	for _, n := range status.Nodes {
		if n.State != "down" && n.State != "ejected" {
			some = true
			s.with("node", n.Name).gauge("node_keys", "Keys on the node.", n.Keys)
			s.with("node", n.Name).gauge("node_memory_bytes", "Memory that the node uses.", n.Bytes)
		}
	}
	switch {
	case !some: // a gap of 0 would look like balance
	case status.Balance == "bytes":
		s.sample(s.desc("gap_bytes", "How far the fullest node is over its share, in a pool balanced by bytes."), prometheus.GaugeValue, status.Gap)
	default:
		s.sample(s.desc("gap_keys", "How far the fullest node is over its share, in a pool balanced by keys."), prometheus.GaugeValue, status.Gap)
	}
}

func oneIf(on bool) int64 {
	if on {
		return 1
	}
	return 0
}
