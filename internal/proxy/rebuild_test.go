package proxy_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func plant(t *testing.T, node *redistest.Server, first, end int) {
	t.Helper()
	var pairs []string
	for i := first; i < end; i++ {
		pairs = append(pairs, proxytest.Key(i), proxytest.Key(i))
	}
	if err := node.Client.MSet(t.Context(), pairs).Err(); err != nil {
		t.Fatal(err)
	}
}

func TestStartingOverFullNodesGivesNoFalseNil(t *testing.T) {
	t.Parallel()
	for _, bits := range []int{64, 16} {
		t.Run(fmt.Sprint(bits, " bits"), func(t *testing.T) {
			rig := proxytest.New(t, 3)
			rig.Config.UnitBits, rig.Config.Timeout = bits, time.Minute
			for i, node := range rig.Nodes {
				plant(t, node, i*3000, (i+1)*3000)
			}
			rig.Launch().Verify(0, 9000) // without waiting for it to be ready
		})
	}
}

func TestEveryKeyReadsBackAfterAFlushOfTheDirectory(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	rig.Config.Timeout = time.Minute
	first, second := rig.Start(), rig.Start()
	first.Fill(0, 5000)
	rig.Directory.Client.FlushAll(t.Context())
	second.Verify(0, 5000)
	first.Verify(0, 5000)
	if entries := first.Pool().Status(t.Context()).Entries; entries != 5000 && !proxytest.Grouped() {
		t.Errorf("%d entries", entries)
	}
}

func TestARebuildWaitsForANodeThatIsDown(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2, "--appendonly", "yes", "--appendfsync", "always")
	rig.Config.Timeout = 300 * time.Millisecond
	plant(t, rig.Nodes[1], 0, 1)
	rig.Nodes[1].Kill()
	c := rig.Launch().Dial()
	c.Await("GET key:0", "-LOADING the directory is being rebuilt, and waits for node n1")
	c.Want("SET key:0 other", "-LOADING")
	rig.Nodes[1].Restart()
	c.Await("GET key:0", proxytest.Bulk("key:0"))
}

func TestAMistypedFirstConfigCanBeCorrected(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.Servers[1].Addr = redistest.FreeAddr(t)
	rig.Launch().Close()
	rig.Config.Servers[1].Addr = rig.Nodes[1].Addr
	rig.Start().Fill(0, 10)
}

func TestServersAddedToTheConfigJoinWithTheirKeys(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	rig.Config.Timeout = time.Minute
	all := rig.Config.Servers
	rig.Config.Servers = all[:1]
	stale := rig.Start()
	stale.Fill(0, 100)
	plant(t, rig.Nodes[2], 100, 200)

	rig.Config.Servers = all
	rig.Launch().Verify(0, 200)
	stale.Verify(0, 200)
	stale.AwaitState(1, "active")

	rig.Config.Servers = []config.Server{all[1]}
	rig.Start().Verify(0, 200)
}

func TestADirectoryMayShareAServerWithANode(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.Directory = rig.Nodes[0].URL()
	plant(t, rig.Nodes[0], 0, 100)
	p := rig.Start()
	p.Verify(0, 100)
	if report := p.Check(false); report.Scanned != 100 || report.Problems() != 0 {
		t.Errorf("%+v", report)
	}
}
