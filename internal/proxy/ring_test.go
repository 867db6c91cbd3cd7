package proxy_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/stats"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

// onRing starts a proxy with no directory, and leaves the rig set to adopt its ring.
func onRing(rig *proxytest.Rig) *proxytest.Proxy {
	rig.Config.Distribution, rig.Config.Hash = "ketama", "md5"
	defer func() { rig.Config.Distribution, rig.Config.AdoptFrom = "", "ketama" }()
	return rig.Start()
}

func adopt(t *testing.T, p *proxytest.Proxy, progress mover.Progress) (report mover.AdoptReport) {
	t.Helper()
	p.Must(func(m *mover.Mover) (err error) {
		report, err = m.Adopt(t.Context(), false, progress)
		return err
	})
	return report
}

func TestARingAnswersAsOneRedisWhereNothingMustMove(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 4, briskTimers...)
	rig.Directory.Kill()
	rig.Config.Servers = append(rig.Config.Servers, config.Server{Name: "twice", Addr: rig.Nodes[0].Addr, Weight: 1})
	c := onRing(rig).Dial()
	newGenerator(11, singleNodeTemplates, []string{
		"DBSIZE|MULTI;INCR T;LPUSH T V;EXEC|BLPOP T T 0.001|EVAL return(KEYS) 1 K;EVALSHA SHA 1 K|WATCH T;MULTI;GET T;EXEC",
	}).compare(t, c, startOracle(t), 100, 10_000)
	c.Want("SUNION a b c d e f g h", "-CROSSSLOT the ring")
	c.Want("FLUSHALL", "+OK")
	c.Want("MSET a 1 b 1 c 1", "+OK")
	c.Want("KEYS *", "*3")
}

func TestARingEjectsADeadNodeAndTakesItBack(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.AutoEjectHosts = true
	p := onRing(rig)
	p.Fill(0, 20)
	key, c := rig.KeyOn(0), p.Dial()
	rig.Nodes[0].Kill()
	c.Await("SET "+key+" elsewhere", "+OK")
	if stats := p.Stats(); stats.ServerEjects != 1 || stats.Nodes[0].EjectedAt.IsZero() || stats.ForwardError == 0 {
		t.Errorf("%+v", stats)
	}
	rig.Nodes[0].Restart()
	c.Await("GET "+key, "$-1")
}

func TestRaceAKeyNotYetRecordedIsFoundOnTheRing(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	ring := onRing(rig)
	ring.Fill(0, 6000)
	p, other := rig.Start(), rig.Start()
	other.Fill(6000, 6100)
	ring.Verify(0, 6100)
	if _, err := p.Rebalance(mover.MoveOptions{}); !errors.Is(err, mover.ErrAdopting) {
		t.Errorf("got %v", err)
	}

	off := (rig.Holders("key:0")[0] + 1) % 3
	rig.Nodes[off].Client.Set(t.Context(), "key:0", "old", 0)
	other.Dial().Want("DEL key:0", ":1")
	other.Dial().Want("KEYS key:0", "*0")
	before, written := rig.Counts(), 6100
	report := adopt(t, p, func(string, int64, int64) {
		other.Fill(written, written+10) // some of them behind the scan
		written += 10
		other.Verify(5500, written)
	})
	if report.Counts[mover.OffRing] != 1 || report.Counts[mover.Bystander] == 0 || report.Recorded < 6099 {
		t.Errorf("%+v", report)
	}
	if proxytest.Grouped() { // a ring would not follow the first move
		ring.Dial().Await("GET key:1", "-ERR cannot reach node")
	} else {
		ring.Verify(1, written) // so no key has moved
	}
	other.Verify(1, written)
	for i, n := range rig.Counts() {
		if n < before[i] {
			t.Errorf("nodes held %v, and hold %v", before, rig.Counts())
		}
	}
	other.Fill(written, 20_000)
	if counts := rig.Counts(); slices.Max(counts)-slices.Min(counts) > 100 && !proxytest.Grouped() {
		t.Errorf("new keys are not placed by load: %v", counts)
	}

	// With adopt_from still in the config, and nothing but the nodes left.
	p.Close()
	other.Close()
	rig.Directory.Restart()
	p = rig.Start()
	p.Verify(1, 20_000)
	p.Dial().Want("GET key:0", "$-1")
	if !adopt(t, p, proxytest.Quiet).Already {
		t.Error("it adopted twice")
	}
}

func TestALostDirectoryDoesNotEndTheRing(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	ring, p := onRing(rig), rig.Start()
	generation := p.Pool().View().Generation
	rig.Directory.Client.FlushAll(t.Context())
	redistest.Eventually(t, "a new generation", func() bool { return p.Pool().View().Generation != generation })
	p.Fill(0, 100)
	ring.Verify(0, 100)
	rig.Config.Hash = "murmur"
	if _, err := proxy.Start(rig.Config, rig.Options); !errors.Is(err, store.ErrRefused) {
		t.Errorf("a proxy with another ring: %v", err)
	}
}

func TestAReloadKeepsEveryKindOfClient(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	p := onRing(rig)
	counter, blocked, subscriber := p.Dial(), p.Dial(), p.Dial()
	blocked.SendRaw("BLPOP q 0\r\n")
	awaitBlocked(t, rig, 1)
	subscriber.Want("SUBSCRIBE news", "*3")
	counter.SendRaw(strings.Repeat("INCR n\r\n", 50_000))

	rig.Config.Listen.Address = rig.Nodes[0].Addr
	if _, err := p.Prepare(rig.Config); err == nil {
		t.Fatal("it listens on a port that is taken")
	}
	rig.Config.Listen.Address, rig.Config.Timeout = redistest.FreeAddr(t), time.Minute
	reload, err := p.Prepare(rig.Config)
	if err != nil {
		t.Fatal(err)
	}
	reload.Commit()
	for i := range 50_000 {
		counter.Expect(fmt.Sprintf(":%d\r\n", i+1))
	}
	c := proxytest.Dial(t, rig.Config.Listen.Address)
	c.Want("RPUSH q job", ":1")
	blocked.Expect(message("q", "job"))
	c.Want("PUBLISH news once", ":1")
	subscriber.Expect(message("message", "news", "once"))
	if got := p.Pool().Status(t.Context()).Distribution; got != "adopting from ketama" {
		t.Error(got)
	}
}

func TestAWriteAbandonedByAReloadCannotLandOnANewerOne(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	relay := rig.Relay(0)
	rig.Config.Timeout, rig.Options.Threads = 300*time.Millisecond, 1
	p := rig.Start()
	c := p.Dial()
	c.Await("SET k first", "+OK")
	relay.HoldOpen()
	c.Want("SET k late", "-ERR")
	reload, err := p.Prepare(rig.Config)
	if err != nil {
		t.Fatal(err)
	}
	reload.Commit()
	c.Await("SET k newer", "+OK")
	if n := dataConnections(t, rig); n != 1 {
		t.Errorf("%d connections, so the abandoned one is still open", n)
	}
	relay.Heal()
	c.Await("GET k", proxytest.Bulk("newer"))

	rig.Directory.Kill()
	if proxytest.Grouped() {
		redistest.Must(t, p.Reload())
		c.Await("GET k", proxytest.Bulk("newer"))
	} else if _, err := p.Prepare(rig.Config); err == nil {
		t.Error("a reload would trade the cache for a directory that is down")
	}
}

func TestStatsCountWhatHappened(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	relay := rig.Relay(0)
	p := apart(t, rig, "SET a 1", "SET b 2")
	c := p.Dial()
	c.Want("MGET a b", "*2")
	relay.HoldReplies()
	c.SendRaw("GET a\r\n")
	redistest.Eventually(t, "a request in flight", func() bool { return p.Stats().Nodes[0].OutQueue == 1 })
	all := p.Stats()
	got := all.Nodes[0]
	got.Connections, got.TotalConnections, got.Latency = 0, 0, stats.Latency{}
	want := stats.Node{Name: "n0", Requests: 2, RequestBytes: 21 + 20, Responses: 1, ResponseBytes: 11, OutQueue: 1, OutQueueBytes: 20}
	if got != want || all.Fragments != 2 || all.ClientConnections != 1 {
		t.Errorf("%+v", all)
	}
	relay.Heal()
	c.Expect("$1")
	c.Close()
	p.Dial().SendRaw("*x\r\n")
	redistest.Eventually(t, "both to leave", func() bool { s := p.Stats(); return s.ClientEOF == 1 && s.ClientErr == 1 })
}

func TestARingRunsAScriptThatAnotherProxyLoaded(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.Distribution = "ketama"
	sha := rig.Start().Client.ScriptLoad(t.Context(), "return redis.call('INCR', KEYS[1] or 'k')").Val()
	c := rig.Start().Dial()
	c.Want("SCRIPT EXISTS "+sha, "*1\r\n:1")
	c.Want("EVALSHA "+sha+" 1 k", ":1")
	c.Want("EVALSHA "+sha+" 0", "-NOSCRIPT")
}
