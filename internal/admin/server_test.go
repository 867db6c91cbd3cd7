package admin

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func start(t *testing.T, token string, proxies ...*proxytest.Proxy) (*Server, Client) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var servers []*proxy.Server
	for _, p := range proxies {
		servers = append(servers, p.Server)
	}
	metrics := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "up 1") })
	s := Start(listener, servers, Options{Token: token, Metrics: metrics})
	t.Cleanup(s.Close)
	return s, Client{Addr: listener.Addr().String(), Token: token}
}

// ask hands the server a request with no socket between, so the peer and the
// host can be anything. Headers come in pairs; "Peer" sets the peer's address.
func ask(s *Server, line, body string, headers ...string) (int, string) {
	method, path, _ := strings.Cut(line, " ")
	r := httptest.NewRequest(method, path, strings.NewReader(body))
	r.RemoteAddr, r.Host = "127.0.0.1:1", "127.0.0.1:2"
	r.Header.Set("Content-Type", "application/json")
	for i := 0; i < len(headers); i += 2 {
		switch name, value := headers[i], headers[i+1]; name {
		case "Peer":
			r.RemoteAddr = value
		case "Host":
			r.Host = value
		default:
			r.Header.Set(name, value)
		}
	}
	w := httptest.NewRecorder()
	s.http.Handler.ServeHTTP(w, r)
	return w.Code, w.Body.String()
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

func TestReadinessNamesThePoolsProblem(t *testing.T) {
	rig := proxytest.New(t, 1)
	rig.Directory.Kill()
	p := rig.Launch()
	s, c := start(t, "", p)
	probe := func(path string) (int, string) {
		res, err := http.Get("http://" + c.Addr + path)
		if err != nil {
			t.Fatal(err)
		}
		defer res.Body.Close()
		body, _ := io.ReadAll(res.Body)
		return res.StatusCode, string(body)
	}
	if code, body := probe("/readyz"); code != 503 || !strings.Contains(body, "pool alpha: ") || !strings.Contains(body, "directory") {
		t.Fatalf("without a directory: %d %s", code, body)
	}
	_, err := c.Locate(t.Context(), "k")
	wantError(t, err, "directory")

	rig.Directory.Restart()
	redistest.Eventually(t, "readiness", func() bool { code, _ := probe("/readyz"); return code == 200 })

	proxytest.Dial(t, p.Addr().String()).Want("SET k v", "+OK")
	rig.Directory.Kill()
	redistest.Eventually(t, "the outage to be noticed", func() bool { return p.Pool().Problem() != nil })
	if code, body := probe("/readyz"); code != 200 {
		t.Fatalf("with a cache and no directory: %d %s", code, body)
	}

	s.BeginShutdown()
	if code, body := probe("/readyz"); code != 503 || !strings.Contains(body, "shutting down") {
		t.Fatalf("in shutdown: %d %s", code, body)
	}
	if code, _ := probe("/healthz"); code != 200 {
		t.Fatalf("/healthz in shutdown: %d", code)
	}
	_, err = c.Sweep(t.Context(), false)
	wantError(t, err, "shutting down")
}

func TestWhoIsAnswered(t *testing.T) {
	p := proxytest.New(t, 1).Start()
	open, _ := start(t, "", p)
	locked, _ := start(t, "s3cret", p)
	const far = "192.0.2.1:1"
	for _, tc := range []struct {
		name    string
		server  *Server
		line    string
		headers []string
		want    int
	}{
		{"loopback", open, "GET /v1/status", nil, 200},
		{"IPv6 loopback", open, "GET /v1/status", []string{"Peer", "[::1]:1", "Host", "[::1]:2"}, 200},
		{"localhost", open, "GET /v1/status", []string{"Host", "localhost:2"}, 200},
		{"our own page", open, "GET /v1/status", []string{"Sec-Fetch-Site", "same-origin"}, 200},
		{"a far peer", open, "GET /v1/status", []string{"Peer", far}, 403},
		{"a far peer's job", open, "POST /v1/sweep", []string{"Peer", far, "X-Forwarded-For", "127.0.0.1"}, 403},
		{"a far health check", open, "GET /readyz", []string{"Peer", far, "Host", "proxy.example"}, 200},
		{"a rebound name", open, "GET /v1/status", []string{"Host", "localhost.example:2"}, 403},
		{"another site's read", open, "GET /v1/status", []string{"Sec-Fetch-Site", "cross-site"}, 403},
		{"another site's job", open, "POST /v1/sweep", []string{"Origin", "http://site.example"}, 403},
		{"a rebound name's job", open, "POST /v1/sweep", []string{"Host", "site.example:2", "Origin", "http://site.example:2"}, 403},
		{"another port's job", open, "POST /v1/sweep", []string{"Origin", "http://127.0.0.1:3"}, 403},
		{"a sandboxed frame's job", open, "POST /v1/sweep", []string{"Origin", "null"}, 403},
		{"a form", open, "POST /v1/sweep", []string{"Content-Type", "text/plain"}, 415},
		{"a link to a job", open, "GET /v1/sweep", nil, 405},
		{"no token", locked, "GET /v1/status", nil, 401},
		{"part of the token", locked, "POST /v1/sweep", []string{"Authorization", "Bearer s3cre"}, 401},
		{"another scheme", locked, "GET /v1/status", []string{"Authorization", "Basic s3cret"}, 401},
		{"the token, from afar", locked, "GET /v1/status", []string{"Authorization", "Bearer s3cret", "Peer", far, "Host", "proxy.example"}, 200},
		{"health without the token", locked, "GET /healthz", []string{"Peer", far}, 200},
	} {
		if code, body := ask(tc.server, tc.line, "{}", tc.headers...); code != tc.want {
			t.Errorf("%s: got %d %s, want %d", tc.name, code, body, tc.want)
		}
	}
}

func TestMetricsAndProfilesAreGuarded(t *testing.T) {
	t.Parallel()
	p := proxytest.New(t, 1).Start()
	open, _ := start(t, "", p)
	locked, _ := start(t, "s3cret", p)
	for _, line := range []string{"GET /metrics", "GET /debug/pprof/", "GET /debug/pprof/heap", "GET /debug/pprof/symbol"} {
		for _, tc := range []struct {
			server  *Server
			headers []string
			want    int
		}{
			{open, nil, 200},
			{open, []string{"Peer", "192.0.2.1:1"}, 403},
			{open, []string{"Host", "rebound.example:2", "Sec-Fetch-Site", "same-origin"}, 403},
			{open, []string{"Sec-Fetch-Site", "same-site"}, 403},
			{locked, nil, 401},
			{locked, []string{"Authorization", "Bearer s3cret", "Peer", "192.0.2.1:1"}, 200},
		} {
			if code, _ := ask(tc.server, line, "", tc.headers...); code != tc.want {
				t.Errorf("%s with %q: got %d, want %d", line, tc.headers, code, tc.want)
			}
		}
	}
	if code, body := ask(open, "GET /debug/pprof/cmdline", ""); code != 404 {
		t.Errorf("cmdline: got %d %s", code, body)
	}
}

func TestBadRequestsAreRefusedByName(t *testing.T) {
	s, _ := start(t, "", proxytest.New(t, 1).Start())
	for _, tc := range []struct {
		line, body string
		code       int
		text       string
	}{
		{"POST /v1/rebalance", `{"dryrun":true}`, 400, `unknown field \"dryrun\"`},
		{"POST /v1/rebalance?dry_run=true", `{}`, 400, `unknown parameter \"dry_run\"`},
		{"POST /v1/rebalance", `{"rate":"fast"}`, 400, `field \"rate\"`},
		{"POST /v1/rebalance", `{"rate":-1}`, 400, "negative"},
		{"POST /v1/rebalance", `{"force":true}`, 400, "drain only"},
		{"POST /v1/regroup", `{"bits":21}`, 400, "16 to 20"},
		{"POST /v1/regroup", `{"bits":16,"cancel":true}`, 400, "cannot go with cancel"},
		{"POST /v1/regroup", `{"max_bytes":-1}`, 400, "negative"},
		{"POST /v1/move?key=k", `{"node":"n0","home":true}`, 400, "not both"},
		{"POST /v1/sweep", ``, 400, "one JSON object"},
		{"POST /v1/sweep", `null`, 400, "one JSON object"},
		{"POST /v1/sweep", `{} {"dry_run":true}`, 400, "one JSON object"},
		{"POST /v1/sweep", `{` + strings.Repeat(" ", maxBody) + `}`, 413, "body is over"},
		{"POST /v1/sweep?pool=beta", `{}`, 404, "this proxy has alpha"},
		{"POST /v1/node/add", `{"server":"nonsense"}`, 400, "server: "},
		{"POST /v1/node/drain", `{}`, 400, "name the node"},
		{"POST /v1/resolve", `{"node":"n0"}`, 400, `\"key\" is missing`},
		{"POST /v1/move?key=k", `{}`, 400, "name the node"},
		{"GET /v1/locate?key=a&key=b", ``, 400, "twice"},
		{"GET /v1/locate?key=%zz", ``, 400, "query: "},
		{"GET /v1/locate?key=" + strings.Repeat("k", maxKey+1), ``, 400, "key is over"},
	} {
		if code, body := ask(s, tc.line, tc.body); code != tc.code || !strings.Contains(body, tc.text) {
			t.Errorf("%.40s %.40s: got %d %s, want %d with %s", tc.line, tc.body, code, body, tc.code, tc.text)
		}
	}
}

func TestLocateIsBinarySafe(t *testing.T) {
	rig := proxytest.New(t, 3)
	p := rig.Start()
	_, c := start(t, "s3cret", p)
	conn := p.Dial()
	for _, key := range []string{"", "a b+c&pool=d;%41#", "\x00\xff\r\n", "ключ", strings.Repeat("\xfe", maxKey)} {
		if at, err := c.Locate(t.Context(), key); err != nil || (at.State == "absent") == proxytest.Grouped() { // a group always has a node
			t.Fatalf("%.20q before it is set: %s, %v", key, at.State, err)
		}
		conn.Do("SET", key, "v")
		if at, err := c.Locate(t.Context(), key); err != nil || at.Node != proxytest.Name(rig.Holders(key)[0]) {
			t.Errorf("%.20q is on %v, got %q, %v", key, rig.Holders(key), at.Node, err)
		}
	}
}

func TestAJobWaitsForTheEndOfARebuild(t *testing.T) {
	t.Parallel()
	proxytest.PerKeyOnly(t, "scan after the loss of its directory")
	rig := proxytest.New(t, 2)
	rig.Options.Tuning.ServeAtOnce = true
	p := rig.Start()
	p.Fill(0, 100)
	_, c := start(t, "", p)
	rig.LoseDirectory(p)
	// A report that no proxy will replace, so that the client is sure to be shown one.
	redistest.Must(t, rig.Directory.Client.Set(t.Context(), "ideaproxy:{alpha}:moving", `{"job":"rebuild","done":3,"total":7}`, 0).Err())
	status, err := c.Status(t.Context())
	if redistest.Must(t, err); status.Pools[0].Moving != nil || status.Pools[0].Rebuild.Scanned != 3 {
		t.Errorf("status: %+v", status)
	}
	c.Progress = func(at Progress) {
		if at.Stage == "waiting for the rebuild" {
			rig.ReleaseScan()
		}
	}
	if report, err := c.Check(t.Context(), false); err != nil || report.Scanned != 100 {
		t.Errorf("check: %+v, %v", report, err)
	}
}

func TestOnlyAPerKeyPoolIsAdvisedOfAFullDirectory(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	rig.Config.UnitBits = 64
	_, c := start(t, "", rig.Start())
	advice := func() string {
		status, err := c.Status(t.Context())
		redistest.Must(t, err)
		return strings.Join(status.Pools[0].Advice, "\n")
	}
	if got := advice(); got != "" {
		t.Errorf("with room: %s", got)
	}
	redistest.Must(t, rig.Directory.Client.SetRange(t.Context(), "filler", 32<<20, "x").Err())
	used := node.Info(rig.Directory.Client.Info(t.Context(), "memory").Val()).Int("used_memory")
	redistest.Must(t, rig.Directory.Client.ConfigSet(t.Context(), "maxmemory", fmt.Sprint(used*10/8)).Err())
	if got := advice(); !strings.Contains(got, "% of its maxmemory. `ideaproxy regroup`") {
		t.Errorf("at 80%%: %q", got)
	}
	_, err := c.Regroup(t.Context(), mover.RegroupOptions{})
	redistest.Must(t, err)
	if got := advice(); got != "" {
		t.Errorf("once grouped: %s", got)
	}
}
