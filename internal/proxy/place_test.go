package proxy_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

func TestADeepPipelineAsksForEachAbsentKeyAboutOnce(t *testing.T) {
	proxytest.PerKeyOnly(t, "look-ups")
	t.Parallel()
	const keys, depth = 10_000, 1000
	p := proxytest.New(t, 2).Start()
	c := p.Dial()
	for sent := 0; sent < keys; sent += depth {
		for i := range depth {
			c.Send("HGETALL", proxytest.Key(sent+i))
		}
		for range depth {
			c.Expect("*0")
		}
	}
	if misses := p.Pool().Counters().Misses; misses < keys || misses > 2*keys {
		t.Errorf("%d look-ups", misses)
	}
}

func TestNodesStayLevel(t *testing.T) {
	proxytest.PerKeyOnly(t, "choice of node for a new key")
	t.Parallel()
	rig := proxytest.New(t, 8)
	p := rig.Start()
	p.Fill(0, 40_000)
	if counts := rig.Counts(); slices.Max(counts) > 5000+2 {
		t.Errorf("nodes hold %v", counts)
	}
	p.Verify(0, 40_000)
}

func TestNodesFillByWeight(t *testing.T) {
	proxytest.PerKeyOnly(t, "choice of node for a new key")
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.Servers[1].Weight = 3
	rig.Start().Fill(0, 4000)
	if counts := rig.Counts(); counts[0] < 997 || counts[0] > 1003 {
		t.Errorf("nodes hold %v, want 1000 and 3000", counts)
	}
}

func TestBalanceBytesSetsSmallKeysAgainstALargeOne(t *testing.T) {
	proxytest.PerKeyOnly(t, "choice of node for a new key")
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.BalanceBytes = true
	p := rig.Start()
	p.Dial().Want("SET large "+strings.Repeat("x", 4<<20), "+OK")
	p.Fill(0, 1000)
	if beside := rig.Counts()[rig.Holders("large")[0]]; beside > 50 {
		t.Errorf("%d of 1000 small keys went beside 4 MiB", beside)
	}
}

func TestKeysOfAHashTagShareANode(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 4)
	c := rig.Start().Dial()
	for i := range 20 {
		c.Want(fmt.Sprintf("SADD a{user}%d %d", i, i), ":1")
	}
	if counts := rig.Counts(); slices.Max(counts) != 20 {
		t.Errorf("nodes hold %v", counts)
	}
	c.Want("SUNIONSTORE {user}all a{user}0 a{user}1", ":2")
}

func TestReadsOfAbsentKeysLeaveNoEntry(t *testing.T) {
	t.Parallel()
	p := proxytest.New(t, 2).Start()
	c := p.Dial()
	c.Want("GET a", "$-1")
	c.Want("MGET b c", "*2\r\n$-1\r\n$-1")
	c.Want("HGETALL d", "*0")
	c.Want("DEL e f", ":0")
	c.Want("EXPIRE g 1", ":0")
	if s := p.Pool().Status(t.Context()); s.Entries != 0 || s.CacheKeys != 0 {
		t.Errorf("%d entries, %d cached", s.Entries, s.CacheKeys)
	}
}

func TestACacheTooSmallOnlyCostsLookUps(t *testing.T) {
	proxytest.PerKeyOnly(t, "cache")
	t.Parallel()
	rig := proxytest.New(t, 3)
	rig.Config.CacheKeys = 100
	p := rig.Start()
	p.Fill(0, 5000)
	p.Verify(0, 5000)
	keys := make([]string, 5000)
	for i := range keys {
		keys[i] = proxytest.Key(i)
	}
	p.Dial().Want("EXISTS "+strings.Join(keys, " "), ":5000")
	if s := p.Pool().Status(t.Context()); s.CacheKeys != 100 {
		t.Errorf("%d entries are cached", s.CacheKeys)
	}
}

func TestAColdProxySoonStopsAskingTheDirectory(t *testing.T) {
	proxytest.PerKeyOnly(t, "cache")
	t.Parallel()
	rig := proxytest.New(t, 3)
	rig.Start().Fill(0, 20_000)
	p := rig.Start()
	p.Verify(0, 1024)
	rig.AwaitLog("preloaded the cache")
	rig.Directory.Kill()
	p.Verify(0, 20_000)
}

func TestUnitBitsBoundTheDirectory(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.UnitBits = 16
	p := rig.Start()
	p.Fill(0, 70_000)
	p.Verify(60_000, 70_000)
	if s := p.Pool().Status(t.Context()); s.Entries > 1<<16 {
		t.Errorf("%d entries", s.Entries)
	}
}

func TestATraceMissesOncePerPage(t *testing.T) {
	t.Parallel()
	trace, err := os.ReadFile("../../../shared/data/web07.keys.txt")
	if err != nil {
		t.Skip("the public trace is not beside the checkout:", err)
	}
	c := proxytest.New(t, 4).Start().Dial()
	misses := 0
	// Requests for different pages do not affect each other, so they share a pipeline.
	for keys := strings.Fields(string(trace)); len(keys) > 0; {
		var run []string
		for ; len(keys) > 0 && !slices.Contains(run, keys[0]); keys = keys[1:] {
			run = append(run, keys[0])
			c.Send("GET", keys[0])
		}
		missed := slices.DeleteFunc(run, func(key string) bool { return c.Receive() == proxytest.Bulk(key) })
		for _, key := range missed {
			c.Send("SET", key, key)
		}
		for range missed {
			c.Expect("+OK")
			misses++
		}
	}
	if misses != 20_484 {
		t.Errorf("%d misses", misses)
	}
}
