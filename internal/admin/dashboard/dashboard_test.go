package dashboard_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func serve(t *testing.T, addr, token string, servers ...*proxy.Server) *admin.Server {
	t.Helper()
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	s := admin.Start(listener, servers, admin.Options{Token: token})
	t.Cleanup(s.Close)
	return s
}

// visit opens the dashboard of some pools.
func (b browser) visit(token string, servers ...*proxy.Server) (s *admin.Server, addr string) {
	b.t.Helper()
	addr = redistest.FreeAddr(b.t)
	s = serve(b.t, addr, token, servers...)
	b.do(chromedp.Navigate("http://" + addr))
	return s, addr
}

// The cases share a browser, which is slow to start.
func TestInChromium(t *testing.T) {
	b := newBrowser(t)
	for _, tc := range []struct {
		name string
		run  func(*testing.T, browser)
	}{
		{"load by weight, a move, and a node down", testLoad},
		{"a regroup, and overrides", testGroups},
		{"keys stay text", testKeys},
		{"a token, and the proxy down", testToken},
		{"several pools, and 64 nodes in a narrow window", testPools},
		{"another origin", testAnotherOrigin},
	} {
		t.Run(tc.name, func(t *testing.T) { tc.run(t, browser{t, b.ctx}) })
	}
}

func testLoad(t *testing.T, b browser) {
	rig := proxytest.New(t, 2)
	rig.Config.Servers[1].Weight = 3
	p, other := rig.Start(), rig.Start()
	p.Fill(0, 400)
	if _, err := p.Rebalance(mover.MoveOptions{}); err != nil {
		t.Fatal(err)
	}
	p.Add()
	b.visit("", p.Server)

	b.sees("#nodes tbody", `^n0 ×1 \S+ \+20 100 .* n1 ×3 \S+ \+60 300 .* n2 ×1 \S+ −80 0 `)
	b.sees("#gap, #keys, #active, #requests, #mean", `^60 keys 400 3 of 3 400 so far the mean is 80 keys for a weight of 1$`)
	b.sees("#proxies", `^\S+ \S+$`)
	bars := eval[[]float64](b, `[...document.querySelectorAll(".bar")].map(bar => getComputedStyle(bar))
		.map(style => style.getPropertyValue("--load") / style.getPropertyValue("--mean"))`)
	for i, want := range []float64{1.25, 1.25, 0} {
		if math.Abs(bars[i]-want) > 0.001 {
			t.Errorf("the bars are %v times the mean", bars)
		}
	}

	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() {
		ended <- other.Pool().Operate(func(m *mover.Mover) error {
			_, err := m.Drain(ctx, "n0", mover.MoveOptions{Rate: 1}, proxytest.Quiet)
			return err
		})
	}()
	b.sees("#moving", `^Draining: n0 → n\d \d+ of 100 keys, by \S+$`)
	if cancel(); !errors.Is(<-ended, context.Canceled) {
		t.Error("the drain did not run until it was stopped")
	}
	rig.Nodes[1].Kill()
	b.sees("#nodes tbody", `n0 ×1 draining .* n1 ×3 down `)
	b.sees("#moving", `^$`)
	rig.Directory.Kill()
	b.sees("#problem", `^Pool alpha is (degraded|not ready): .*directory`)
	rig.Directory.Restart()
	b.sees("#moving", `^Rebuilding the directory waiting for n1$`)
	b.sees("#problem", `^Pool alpha is degraded: .*rebuilt, and waits for node n1`)
}

func testGroups(t *testing.T, b browser) {
	rig := proxytest.New(t, 2)
	rig.Config.UnitBits = 64
	rig.Config.MaxOverrides = 1
	// The first node is soon done, so a slow regroup reports early, and then has long to go.
	for i := range 2000 {
		redistest.Must(t, rig.Nodes[min(i/40, 1)].Client.Set(t.Context(), proxytest.Key(i), "v", 0).Err())
	}
	p := rig.Start()
	b.visit("", p.Server)
	b.sees("#kind, #advice, .groups, #moving", `^per-key$`)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	ended := make(chan error, 1)
	go func() {
		ended <- p.Pool().Operate(func(m *mover.Mover) error {
			_, err := m.Regroup(ctx, mover.RegroupOptions{Options: mover.HomingOptions{Rate: 50}}, proxytest.Quiet)
			return err
		})
	}()
	b.sees("#moving", `^Regrouping: n\d → n\d \d+ of [\d,]+ keys, by \S+$`)
	cancel()
	if err := <-ended; err == nil {
		t.Fatal("the regroup did not run until it was stopped")
	}
	b.sees("#moving", `^An unfinished regroup, to unit_bits 16 `)

	_, err := p.Regroup(mover.RegroupOptions{})
	redistest.Must(t, err)
	home := rig.Holders("key:0")[0]
	redistest.Must(t, p.Move("key:0", 1-home))
	b.sees("#kind, #overrides, #moving, .groups", `^grouped 1 of 1 overrides Groups 32,7\d\d 32,7\d\d$`)
	b.sees("#advice", `^The pool has 1 of the 1 overrides`)
	b.enter("#key", "key:0")
	b.sees("#location", fmt.Sprintf(`An override places it. Its group is on n%d.$`, home))
}

func testKeys(t *testing.T, b browser) {
	const (
		script = "<script>"
		image  = `<img src=x onerror="alert(1)">&+%41é` + "\x00\xff\n\u202e\\"
	)
	rig := proxytest.New(t, 2)
	p := rig.Start()
	c := p.Dial()
	c.Do("SET", image, strings.Repeat("v", 100<<10))
	c.Do("SET", script, "v")
	isOn := func(key string) string {
		node := rig.Holders(key)[0]
		return "^" + regexp.QuoteMeta(fmt.Sprintf("%s is on n%d (%s).", printable.Key(key), node, rig.Nodes[node].Addr)) + "$"
	}
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		for ctx.Err() == nil {
			p.Client.Get(ctx, script)
			p.Client.Incr(ctx, script)
		}
	}()
	defer func() { cancel(); <-ended }()
	b.visit("", p.Server)

	b.sees("#biggest", "^"+regexp.QuoteMeta(printable.Key(image))+` n\d 100.\d KiB`)
	b.click("#biggest button")
	b.sees("#location", isOn(image))
	b.sees("#hottest", `^<script> n\d [\d,.]+`)
	b.enter("#key", script)
	b.sees("#location", isOn(script))
	b.enter("#key", "no such key")
	if proxytest.Grouped() {
		b.sees("#location", `^"no such key" is on n\d \S+$`)
	} else {
		b.sees("#location", `^"no such key" is on no node.$`)
	}
	b.enter("#key", `"\q"`)
	b.sees("#location", `cannot hold \\q`)
	b.sees("#rate, #error-rate", `^[1-9]\S* [1-9]\S*$`)
	if eval[float64](b, `document.querySelector("#chart-requests").getTotalLength()`) == 0 {
		t.Error("the chart is empty")
	}

	if n := eval[int](b, `document.querySelectorAll("main script, main img").length`); n > 0 {
		t.Errorf("keys became %d elements", n)
	}
	if foreign := eval[[]string](b, `performance.getEntriesByType("resource").map(r => r.name).filter(url => !url.startsWith(origin + "/"))`); len(foreign) > 0 {
		t.Errorf("the page loaded %v", foreign)
	}
}

func testToken(t *testing.T, b browser) {
	const token = "s3cret-ключ"
	p := proxytest.New(t, 1).Start()
	s, addr := b.visit(token, p.Server)
	b.sees("#login h2, #refused, #pool", `^This proxy needs its admin token$`)
	b.enter("#token", "wrong")
	b.sees("#refused, #pool", `^The proxy refused that token.$`)
	b.enter("#token", token)
	b.sees("#link, #login, #active", `^Live 1 of 1$`)
	b.do(chromedp.Reload())
	b.sees("#link, #login, #active", `^Live 1 of 1$`)

	s.Close()
	b.sees("#trouble, .stale #active", `^The proxy does not answer.* 1 of 1$`)
	serve(t, addr, token, p.Server)
	b.sees("#link, #trouble, .stale", `^Live$`)
}

func testPools(t *testing.T, b browser) {
	rig := proxytest.New(t, 1)
	first := rig.Start()
	// A ring does not mind that its nodes are all one server.
	rig.Config.Name, rig.Config.Directory, rig.Config.Distribution, rig.Config.Servers = "<b>ring & co", "", "ketama", nil
	for i := range 64 {
		name := fmt.Sprint("a-node-with-quite-a-long-name-", i)
		rig.Config.Servers = append(rig.Config.Servers, config.Server{Name: name, Addr: rig.Nodes[0].Addr, Weight: 1})
	}
	_, addr := b.visit("", first.Server, rig.Start().Server)
	b.sees("#pools, #active", `^alpha <b>ring & co 1 of 1$`)
	b.click("#pools a:last-child")
	b.sees("[aria-current=true], #active, #distribution", `^<b>ring & co 64 of 64 distribution: ketama$`)
	b.enter("#key", strings.Repeat("k", 300))
	b.sees("#location", `k is on a-node-`)

	defer b.do(chromedp.ResetViewport())
	for _, width := range []int64{320, 740, 1100} {
		b.do(chromedp.EmulateViewport(width, 700))
		if eval[bool](b, `[document.documentElement, ...document.querySelectorAll(".card")].some(e => e.scrollWidth > e.clientWidth)`) {
			t.Errorf("the page overflows at %d px", width)
		}
		if bar := eval[int](b, `document.querySelector(".bar").clientWidth`); bar < 60 {
			t.Errorf("at %d px a bar has %d", width, bar)
		}
	}
	for scheme, bright := range map[string]bool{"light": true, "dark": false} {
		b.prefer(scheme)
		if red := eval[int](b, `+getComputedStyle(document.body).backgroundColor.match(/\d+/)[0]`); (red > 128) != bright {
			t.Errorf("the %s background has %d of red", scheme, red)
		}
	}

	b.do(chromedp.Navigate("http://" + addr + "/?#pool=removed"))
	b.sees("[aria-current=true]", `^alpha$`)
}

func testAnotherOrigin(t *testing.T, b browser) {
	rig := proxytest.New(t, 2)
	p := rig.Start()
	_, addr := b.visit("", p.Server)
	drain := func(mode string) (state string) {
		script := fmt.Sprintf(`fetch("http://%s/v1/node/drain", {method: "POST", mode: %q, body: '{"node": "n0"}',
			headers: {"Content-Type": "application/json"}}).then(r => r.text()).catch(String)`, addr, mode)
		if _, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](script, chromedp.EvalAwaitPromise)); err != nil {
			t.Fatal(err)
		}
		n := p.Pool().Status(t.Context()).Nodes[0]
		return n.Name + " " + n.State
	}
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>") }))
	defer site.Close()

	b.do(chromedp.Navigate(site.URL))
	for _, mode := range []string{"cors", "no-cors"} {
		if got := drain(mode); got != "n0 active" {
			t.Fatalf("after a drain from another origin, with %s: %s", mode, got)
		}
	}
	b.do(chromedp.Navigate("http://" + addr))
	if got := drain("cors"); got != "n1 active" {
		t.Fatalf("after the same drain from our own: %s", got)
	}
}
