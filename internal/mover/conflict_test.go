package mover_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// loseDirectoryInMidMove leaves a batch on both of two nodes, runs meanwhile, and has the directory rebuilt.
func loseDirectoryInMidMove(t *testing.T, fill func(*proxytest.Conn), meanwhile func(*proxytest.Rig)) *proxytest.Proxy {
	rig := proxytest.New(t, 1)
	p, gate := rig.StartGated(mover.Copied)
	p.Add()
	c := p.Dial()
	c.Want("SET {t} v", "+OK")
	from := rig.Holders("{t}")[0]
	fill(c)
	drained := p.StartDrain(from)
	gate.Await()
	rig.Nodes[0], rig.Nodes[from] = rig.Nodes[from], rig.Nodes[0]
	meanwhile(rig)
	generation := p.Pool().View().Generation
	rig.Directory.Client.FlushAll(t.Context())
	gate.Open()
	if drained() == nil {
		t.Fatal("the drain did not notice")
	}
	redistest.Eventually(t, "a new generation", func() bool { return p.Pool().View().Generation != generation })
	p.AwaitReady()
	return p
}

func TestRaceKeysThatExpireDuringARebuildAreNoConflict(t *testing.T) {
	t.Parallel()
	const keys = 1500
	p := loseDirectoryInMidMove(t, func(c *proxytest.Conn) {
		for i := range keys {
			c.Send("SET", fmt.Sprint("{t}", i), "v")
		}
		for range keys {
			c.Expect("+OK")
		}
	}, func(rig *proxytest.Rig) {
		// One expires every millisecond, on one node just before the other.
		for _, n := range rig.Nodes {
			must(n.Client.Eval(t.Context(), "for i = 0, ARGV[1] do redis.call('PEXPIRE', '{t}' .. i, 1 + i) end return 0", nil, keys).Result())
		}
	})
	p.Dial().Want("GET {t}", proxytest.Bulk("v"))
	if report := p.Check(false); len(report.Counts) != 0 {
		t.Errorf("%+v", report.Counts)
	}
}

func TestTheOriginalOfAnInterruptedMoveWinsOverACopyThatLooksDifferent(t *testing.T) {
	t.Parallel()
	const keys = 20
	p := loseDirectoryInMidMove(t, func(c *proxytest.Conn) {
		for i := range keys {
			c.Want(fmt.Sprintf("SET {t}%d original", i), "+OK")
		}
	}, func(rig *proxytest.Rig) {
		for i := range keys {
			rig.Nodes[1].Client.Set(t.Context(), fmt.Sprint("{t}", i), "packed otherwise", 0)
		}
	})
	c := p.Dial()
	for i := range keys {
		c.Want(fmt.Sprint("GET {t}", i), proxytest.Bulk("original"))
	}
	if report := p.Check(false); report.Problems() != 0 || report.Counts[mover.Kept] != keys {
		t.Errorf("%+v", report.Counts)
	}
}

func TestEveryCureEndsAConflictWhoseKeysAreGone(t *testing.T) {
	t.Parallel()
	for name, cure := range map[string]func(*testing.T, *proxytest.Proxy){
		"sweep":    func(_ *testing.T, p *proxytest.Proxy) { must(p.Sweep()) },
		"fix":      func(_ *testing.T, p *proxytest.Proxy) { p.Check(true) },
		"FLUSHALL": func(_ *testing.T, p *proxytest.Proxy) { p.Dial().Want("FLUSHALL", "+OK") },
		"resolve": func(t *testing.T, p *proxytest.Proxy) {
			p.Must(func(m *mover.Mover) error { return m.Resolve(t.Context(), "k", "n0") })
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig := proxytest.New(t, 2)
			for i, n := range rig.Nodes {
				n.Client.Set(t.Context(), "k", i, time.Hour)
			}
			p := rig.Start()
			c := p.Dial()
			must(p.Sweep())
			c.Want("GET k", "-ERR the key has different values")
			for _, n := range rig.Nodes {
				n.Client.Del(t.Context(), "k") // as if it had expired
			}
			cure(t, p)
			c.Want("SET k v NX", "+OK")
		})
	}
}

func TestAConflictEndsWhenOneOfItsNodesIsDropped(t *testing.T) {
	t.Parallel()
	for dropped := range 2 {
		rig := proxytest.New(t, 2)
		for i, n := range rig.Nodes {
			n.Client.Set(t.Context(), "k", i, 0)
		}
		p := rig.Start()
		must(p.Drain(dropped, mover.MoveOptions{Force: true}))
		must(p.Sweep())
		p.Dial().Want("GET k", proxytest.Bulk(fmt.Sprint(1-dropped)))
	}
}
