package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/twemtest"
)

func TestRingPoolsAnswerQueriesAndRefuseJobs(t *testing.T) {
	rig, addr := proxytest.New(t, 3), redistest.FreeAddr(t)
	p := startProxy(t, ringText("alpha", addr, rig), nil)
	fill(t, addr, 100)
	p.do("status").exits(0, "Pool alpha is ready", "Distribution: ketama")
	p.do("locate", "key:7").exits(0, "is on "+proxytest.Name(rig.Holders("key:7")[0]))
	for _, job := range []string{"adopt", "rebalance", "sweep", "check", "node drain n0"} {
		p.do(strings.Fields(job)...).exits(1, "adopt_from")
	}
}

// A writer owns some keys, and so knows what every read of them must return.
// It writes through one proxy and reads back through the next.
type writer struct {
	id     int
	rounds atomic.Int64

	mu      sync.Mutex // held for a round
	proxies []*proxytest.Conn
}

const countersPerWriter = 50

func (w *writer) counter(round int) string {
	return fmt.Sprintf("count:%d:%d", w.id, round%countersPerWriter)
}
func (w *writer) fresh(round int) string { return fmt.Sprintf("{fresh:%d:%d}", w.id, round) }

func (w *writer) round(oldKeys int) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	n := int(w.rounds.Load())
	count, old := strconv.Itoa(n/countersPerWriter+1), proxytest.Key(n*7%oldKeys)
	for i, step := range []struct{ command, want string }{
		{"INCR " + w.counter(n), ":" + count + "\r\n"},
		{"GET " + w.counter(n), proxytest.Bulk(count)},
		{"SET " + w.fresh(n) + " v", "+OK\r\n"},
		{"GET " + w.fresh(n), proxytest.Bulk("v")},
		{"GET " + w.fresh(n/2), proxytest.Bulk("v")},
		{"GET " + old, proxytest.Bulk(old)},
	} {
		if got := w.proxies[(n+i)%len(w.proxies)].Do(strings.Fields(step.command)...); got != step.want {
			return fmt.Errorf("%s: got %q, want %q", step.command, got, step.want)
		}
	}
	w.rounds.Add(1)
	return nil
}

// traffic is writers that run until stop.
type traffic struct {
	t       *testing.T
	writers []*writer
	stop    func()
}

func startTraffic(t *testing.T, oldKeys int, addr string) *traffic {
	var stopping atomic.Bool
	var running sync.WaitGroup
	tr := &traffic{t: t, stop: func() { stopping.Store(true); running.Wait() }}
	for id := range 4 {
		w := &writer{id: id, proxies: []*proxytest.Conn{proxytest.Dial(t, addr)}}
		tr.writers = append(tr.writers, w)
		running.Go(func() {
			for !stopping.Load() {
				if err := w.round(oldKeys); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	return tr
}

// route changes each writer's connections between two of its rounds.
func (tr *traffic) route(change func([]*proxytest.Conn) []*proxytest.Conn) {
	for _, w := range tr.writers {
		w.mu.Lock()
		w.proxies = change(w.proxies)
		w.mu.Unlock()
	}
	tr.flows()
}

// flows waits until every writer has been through all its counters again.
func (tr *traffic) flows() {
	tr.t.Helper()
	for _, w := range tr.writers {
		goal := w.rounds.Load() + countersPerWriter
		redistest.Eventually(tr.t, "traffic", func() bool { return tr.t.Failed() || w.rounds.Load() >= goal })
	}
	if tr.t.Failed() {
		tr.t.FailNow()
	}
}

func TestMigrationUnderLoad(t *testing.T) {
	for _, ring := range []string{"ketama", "modula"} {
		t.Run(ring, func(t *testing.T) { migrate(t, ring) })
	}
}

func migrate(t *testing.T, ring string) {
	const oldKeys = 5000
	rig, theirs := proxytest.New(t, 4), redistest.FreeAddr(t)
	rig.Config.Servers[1].Weight = 2
	const shared = "  hash: murmur\n  hash_tag: \"{}\"\n"
	before := func(addr string) string {
		return ringText("alpha", addr, rig) + shared + "  distribution: " + ring + "\n"
	}
	after := func(addr string) string {
		return poolText("alpha", addr, rig) + shared + "  adopt_from: " + ring + "\n"
	}

	nutcracker := twemtest.Start(t, before(theirs), theirs)
	fill(t, theirs, oldKeys)
	// An ejection once left this copy, of a key that has since been deleted.
	proxytest.Dial(t, theirs).Want("SET ghost old", "+OK")
	home := rig.Holders("ghost")[0]
	rig.Nodes[home].Client.Del(t.Context(), "ghost")
	rig.Nodes[(home+1)%4].Client.Set(t.Context(), "ghost", "old", 0)
	placed := func() (keys [][]string) {
		for _, n := range rig.Nodes {
			keys = append(keys, slices.Sorted(slices.Values(n.Client.Keys(t.Context(), "key:*").Val())))
		}
		return keys
	}
	placedByRing := placed()
	load := startTraffic(t, oldKeys, theirs)
	defer load.stop()

	addrs := []string{redistest.FreeAddr(t), redistest.FreeAddr(t)}
	var proxies []running
	for _, addr := range addrs {
		proxies = append(proxies, startProxy(t, before(addr), nil))
		load.route(func(conns []*proxytest.Conn) []*proxytest.Conn { return append(conns, proxytest.Dial(t, addr)) })
	}
	p := proxies[0]
	for _, conf := range []func(string) string{after, before, after} { // there, back, and there again
		for i, each := range proxies {
			each.reload(conf(addrs[i]), reloaded)
			load.flows()
		}
	}
	p.do("status").exits(0, "Distribution: adopting from "+ring)
	p.do("rebalance").exits(1, "ideaproxy adopt")
	p.do("adopt", "--dry-run").exits(0, byKind(`Would record \d+ keys`, `Would cut the ring into groups, and leave \d+ keys`),
		"WARNING: other clients", string(mover.OffRing)+` +n\d +ghost`)

	load.route(func(conns []*proxytest.Conn) []*proxytest.Conn { return conns[1:] })
	nutcracker.Stop()
	report := decoded[mover.AdoptReport](p.do("adopt", "--json").exits(0))
	if report.Recorded < oldKeys || report.Counts[mover.OffRing] != 1 {
		t.Errorf("adopt reported %+v", report)
	}
	load.flows()
	if !slices.EqualFunc(placed(), placedByRing, slices.Equal) {
		t.Error("adopt moved keys")
	}
	proxies[1].do("status").exits(0, "Distribution: idea", byKind("Kind: per-key", "Kind: grouped"))
	proxies[1].do("adopt").exits(0, "Nothing to adopt")
	p.reload(poolText("alpha", addrs[0], rig)+shared, reloaded)
	p.do("rebalance").exits(0)
	load.flows()
	load.stop()

	// A proxy that starts now, adopt_from and all, has only the directory to go by.
	addr := redistest.FreeAddr(t)
	startProxy(t, after(addr), nil)
	verify(t, addr, oldKeys)
	c, total := proxytest.Dial(t, addr), 0
	c.Want("GET ghost", "$-1")
	for _, w := range load.writers {
		rounds := int(w.rounds.Load())
		for n := range rounds {
			c.Send("GET", w.fresh(n))
		}
		for range rounds {
			c.Expect(proxytest.Bulk("v"))
		}
		for n := rounds - countersPerWriter; n < rounds; n++ {
			c.Want("GET "+w.counter(n), proxytest.Bulk(strconv.Itoa(n/countersPerWriter+1)))
		}
		total += rounds
	}
	p.do("check").exits(0, ": 0 problems")
	t.Logf("%d writes and %d reads during the migration", 2*total, 4*total)
}
