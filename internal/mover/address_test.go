package mover_test

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

var quickSync = []string{"--repl-diskless-sync-delay", "0"}

// cloneOf returns a promoted replica of a server, which lives on.
func cloneOf(t *testing.T, master *redistest.Server) *redistest.Server {
	host, port, _ := strings.Cut(master.Addr, ":")
	replica := redistest.StartLike(t, master, "--replicaof", host, port)
	redistest.Eventually(t, "the replica to catch up", func() bool {
		return strings.Contains(replica.Client.Info(t.Context(), "replication").Val(), "master_link_status:up")
	})
	redistest.Must(t, replica.Client.Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
	return replica
}

func repoint(t *testing.T, p *proxytest.Proxy, i int, to *redistest.Server) error {
	return p.Pool().Operate(func(m *mover.Mover) error {
		return m.Add(t.Context(), store.Node{Name: proxytest.Name(i), Addr: to.Addr, Weight: 1}, mover.AddOptions{Force: true})
	})
}

func TestRaceASweepsScanOfANodesOldServerDropsNothing(t *testing.T) {
	proxytest.PerKeyOnly(t, "sweep that drops entries by their marks")
	t.Parallel()
	for name, step := range map[string]mover.Step{"before the marks": env.SweepScanned, "after them": mover.SweepMarked} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig := proxytest.New(t, 2, quickSync...)
			sweeper, gate := rig.StartGated(step)
			p := rig.Start()
			p.Fill(0, 100)
			c := p.Dial()
			c.Want("FLUSHALL", "+OK")
			p.Fill(0, 10)
			c.Want("DEL "+rig.KeyOn(0), ":1")
			swept := make(chan struct{})
			go func() {
				defer close(swept)
				_, _ = sweeper.Sweep() // it may fail, or leave the node out
			}()
			gate.Await()
			redistest.Must(t, repoint(t, p, 0, cloneOf(t, rig.Nodes[0])))
			p.Fill(0, 1000)
			gate.Open()
			<-swept
			rig.Start().Verify(0, 1000)
			wantSound(t, p)
		})
	}
}

func TestRaceAProxyCutFromTheDirectoryIsFencedWhereANodeWas(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*testing.T, *proxytest.Rig, *proxytest.Proxy) error{
		"new address": func(t *testing.T, rig *proxytest.Rig, p *proxytest.Proxy) error {
			return repoint(t, p, 0, cloneOf(t, rig.Nodes[0]))
		},
		"dropped by force": func(_ *testing.T, _ *proxytest.Rig, p *proxytest.Proxy) error {
			_, err := p.Drain(0, mover.MoveOptions{Force: true})
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig := proxytest.New(t, 2, quickSync...)
			rig.Options.Tuning.Patience = 200 * time.Millisecond
			cut, link := startRelayed(t, rig)
			p := rig.Start()
			cut.Fill(0, 10)
			key := rig.KeyOn(0)
			link.Cut()
			redistest.Must(t, change(t, rig, p))
			if !proxytest.Grouped() {
				cut.Dial().Want("SET "+key+" lost", "-ERR")
			} else if cut.Dial().Do("SET", key, "kept") == "+OK\r\n" { // it has caught up from the seals
				p.Dial().Want("GET "+key, proxytest.Bulk("kept"))
			}
			link.Heal()
			cut.Dial().Await("SET "+key+" new", "+OK")
			p.Dial().Want("GET "+key, proxytest.Bulk("new"))
		})
	}
}

func TestAConfigWithANodesOldAddressFindsTheNewOne(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1, quickSync...)
	p := rig.Start()
	redistest.Must(t, repoint(t, p, 0, cloneOf(t, rig.Nodes[0])))
	p.Fill(0, 100)
	p.Close()
	rig.Directory.Restart()
	rig.Start().Verify(0, 100)
}

func TestANodeIsNotPointedAtACopyOfAnother(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2, quickSync...)
	p := rig.Start()
	wantError(t, repoint(t, p, 0, cloneOf(t, rig.Nodes[1])), `sealed as node "n1"`)
}

func TestACopyOfANodeDoesNotLeadToTheOriginalsPool(t *testing.T) {
	t.Parallel()
	original := proxytest.New(t, 1, quickSync...)
	p := original.Start()
	p.Add(quickSync...)
	p.Fill(0, 100)
	copies := []*redistest.Server{cloneOf(t, original.Nodes[0]), cloneOf(t, original.Nodes[1])}

	part := proxytest.Of(t, redistest.Start(t), copies[0])
	incomplete := part.Launch()
	part.AwaitLog(`one of 2 nodes, and the config lacks node \\"n1\\"`)
	incomplete.Close()

	staging := proxytest.Of(t, redistest.Start(t), copies...).Start()
	staging.Verify(0, 100)
	staging.Dial().Want("FLUSHALL", "+OK")
	p.Verify(0, 100)
}

func TestRaceANodesNameComesToMeanAnotherServer(t *testing.T) {
	proxytest.PerKeyOnly(t, "sweep that drops entries by their marks")
	t.Parallel()
	rig := proxytest.New(t, 2, quickSync...)
	var meaning atomic.Pointer[redistest.Server]
	meaning.Store(rig.Nodes[0])
	rig.Options.Via = func(addr string) string {
		if addr == rig.Nodes[0].Addr {
			return meaning.Load().Addr
		}
		return addr
	}
	sweeper, gate := rig.StartGated(env.SweepScanned)
	sweeper.Fill(0, 10)
	key := rig.KeyOn(0)
	for _, to := range []int{1, 0} { // which leaves its mover a connection to the old server
		redistest.Must(t, sweeper.Move(key, to))
	}
	swept := make(chan struct{})
	go func() {
		defer close(swept)
		_, _ = sweeper.Sweep() // it may fail, or leave the node out
	}()
	gate.Await()

	meaning.Store(cloneOf(t, rig.Nodes[0]))
	p := rig.Start()
	p.AwaitState(0, "active")
	p.Fill(0, 200)
	p.Dial().Want("SET "+key+" new", "+OK")
	gate.Open()
	<-swept
	redistest.Must(t, sweeper.Move(key, 1))
	p.Dial().Want("GETSET "+key+" "+key, proxytest.Bulk("new"))
	rig.Start().Verify(0, 200)
}
