package metrics_test

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/ideaproxy/ideaproxy/internal/metrics"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func handler(proxies ...*proxytest.Proxy) http.Handler {
	var servers []*proxy.Server
	for _, p := range proxies {
		servers = append(servers, p.Server)
	}
	return metrics.Handler(func() []*proxy.Server { return servers }, flow.NewBudget(1234))
}

func scrape(h http.Handler) string {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest("GET", "/metrics", nil))
	return w.Body.String()
}

// samples reads a scrape, and leaves the prefix, the label of the pool alpha and all quotes out of the names.
func samples(text string) map[string]float64 {
	all := map[string]float64{}
	text = strings.NewReplacer("ideaproxy_", "", `{pool="alpha"}`, "", `,pool="alpha"`, "", `pool="alpha",`, "", `"`, "").Replace(text)
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) == 2 {
			all[fields[0]], _ = strconv.ParseFloat(fields[1], 64)
		}
	}
	return all
}

func TestValuesFollowTheTraffic(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	for i, command := range []string{"MSET a 1 x 1 y 1 z 1", "MSET b 2"} {
		proxytest.Dial(t, rig.Nodes[i].Addr).Want(command, "+OK")
	}
	relay := rig.Relay(0)
	p := rig.Start()
	c, h := p.Dial(), handler(p)
	want := func(values map[string]float64) map[string]float64 {
		t.Helper()
		got := samples(scrape(h))
		for name, value := range values {
			if have, ok := got[name]; !ok || have != value {
				t.Errorf("%s is %v (present: %v), want %v", name, have, ok, value)
			}
		}
		return got
	}
	c.Want("MGET a b", "*2") // two misses
	for range 5 {
		c.Want("GET a", "$1")
	}
	c.Want("GET none", "$-1")
	c.Want("LPUSH b v", "-WRONGTYPE")
	c.Want("GET", "-ERR wrong number")
	c.Want("secretword", "-ERR unknown")
	c.Want("PING", "+PONG")
	got := want(map[string]float64{
		"requests_total{command=get}": 7, "request_errors_total{command=get}": 1, "request_duration_seconds_count{command=get}": 7,
		"requests_total{command=mget}": 1, "request_errors_total{command=mget}": 0, "request_errors_total{command=lpush}": 1,
		"requests_total{command=other}": 1, "request_duration_seconds_bucket{command=ping,le=0.000125}": 1,
		"node_requests_total{node=n0}": 6, "node_errors_total{node=n0}": 0, "node_request_duration_seconds_count{node=n0}": 6,
		"node_errors_total{node=n1}": 1, "node_up{node=n1}": 1,
		"node_sent_bytes_total{node=n0}": 21 + 5*20, "node_received_bytes_total{node=n0}": 11 + 5*7, "node_keys{node=n0}": 4,
		"claims_total": 0,
		"gap_keys":     1.5, "ready": 1, "state{state=serving}": 1, "state{state=degraded}": 0, "state{state=down}": 0, "rebuilding": 0,
		"clients": 1, "buffered_bytes": 0, "buffer_limit_bytes": 1234,
	})
	if proxytest.Grouped() { // the absent key's node is asked, and the directory never
		want(map[string]float64{"cache_hits_total": 9, "cache_misses_total": 0, "directory_request_duration_seconds_count": 0, "node_requests_total{node=n1}": 3})
	} else {
		want(map[string]float64{"cache_hits_total": 6, "cache_misses_total": 3, "directory_request_duration_seconds_count": 2, "node_requests_total{node=n1}": 2})
	}
	for name := range got {
		if strings.Contains(name, "secretword") {
			t.Errorf("a client's text is in %s", name)
		}
	}

	const delay = 70 * time.Millisecond
	relay.HoldReplies()
	c.SendRaw("STRLEN a\r\n")
	redistest.Eventually(t, "the command to be sent", func() bool { return p.Stats().Nodes[0].OutQueue == 1 })
	time.AfterFunc(delay, relay.Heal)
	c.Expect(":1")
	c.Want("SET new v", "+OK")
	placements := 1.0
	if proxytest.Grouped() {
		placements = 0
	}
	c.Want("RENAME a b", "+OK")
	got = want(map[string]float64{
		"request_duration_seconds_bucket{command=strlen,le=0.064}": 0, "request_duration_seconds_bucket{command=strlen,le=+Inf}": 1,
		"placements_total": placements, "claims_total": placements, "gathers_total": 1, "moved_keys_total": 1, "fences_total": 0,
	})
	for name, least := range map[string]float64{
		"request_duration_seconds_sum{command=strlen}": delay.Seconds(), "node_request_duration_seconds_sum{node=n0}": delay.Seconds(),
		"placement_rounds_total": placements, "node_memory_bytes{node=n0}": 1, "go_goroutines": 1,
	} {
		if got[name] < least {
			t.Errorf("%s is %v, want at least %v", name, got[name], least)
		}
	}
}

func TestOnlyAGroupedPoolHasOverrides(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.UnitBits = 64
	rig.Config.MaxOverrides = 7
	p := rig.Start()
	p.Fill(0, 1)
	if text := scrape(handler(p)); strings.Contains(text, "ideaproxy_overrides") {
		t.Errorf("a per-key pool has:\n%s", text)
	}
	_, err := p.Regroup(mover.RegroupOptions{})
	redistest.Must(t, err)
	redistest.Must(t, p.Move("key:0", 1-rig.Holders("key:0")[0]))
	if got := samples(scrape(handler(p))); got["overrides"] != 1 || got["overrides_limit"] != 7 {
		t.Errorf("%v of %v", got["overrides"], got["overrides_limit"])
	}
}

func TestNamesAreConventionalAndDocumented(t *testing.T) {
	t.Parallel()
	byBytes := proxytest.NewGrouped(t, 1)
	byBytes.Config.Name, byBytes.Config.BalanceBytes = "beta", true
	p := proxytest.New(t, 1).Start()
	p.Fill(0, 1)
	text := scrape(handler(p, byBytes.Start()))
	if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("%v, %v", problems, err)
	}
	doc, err := os.ReadFile("../../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	names := func(text, pattern string) []string {
		set := map[string]bool{}
		for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			set[fmt.Sprint(m[1:])] = true
		}
		return slices.Sorted(maps.Keys(set))
	}
	served, listed := names(text, `(?m)^# TYPE (ideaproxy_\w+) (\w+)`), names(string(doc), "(?m)^\\| `(ideaproxy_\\w+)` \\| (\\w+)")
	if len(served) == 0 || !slices.Equal(served, listed) {
		t.Errorf("served:\n%s\ndocumented:\n%s", served, listed)
	}
}

func TestANodeThatCannotBeFencedStillShowsItsLoad(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	redistest.Must(t, rig.Nodes[0].Client.Do(t.Context(), "ACL", "SETUSER", "default", "-client|kill").Err())
	p.Fill(0, 10)
	rig.AwaitLog("cannot be fenced")
	redistest.Eventually(t, "its keys", func() bool { return samples(scrape(handler(p)))["node_keys{node=n0}"] == 10 })
}

func TestAScrapeWaitsForNoHungServer(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.Timeout = time.Hour // so only the scrape's own limit can end its wait
	node, directory := rig.Relay(0), redistest.NewRelay(t, rig.Directory.Addr)
	rig.Config.Directory = "redis://" + directory.Addr + "?read_timeout=1h"
	p := rig.Start()
	p.Fill(0, 10)
	h := handler(p)
	defer node.Heal()
	defer directory.Heal()

	node.Hold()
	redistest.Eventually(t, "the other node's load alone", func() bool {
		got := samples(scrape(h))
		_, hung := got["node_keys{node=n0}"]
		return !hung && got["node_keys{node=n1}"] > 0
	})
	directory.Hold()
	if got := samples(scrape(h)); got["requests_total{command=set}"] != 10 {
		t.Errorf("got %v", got)
	}
}
