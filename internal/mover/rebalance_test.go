package mover_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want %q", err, text)
	}
}

func wantSound(t *testing.T, p *proxytest.Proxy) {
	t.Helper()
	if report := p.Check(false); report.Problems() != 0 {
		t.Errorf("check found %+v", report.List)
	}
}

func TestAddMovesNothingAndRebalanceMovesTheFewest(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 4)
	p, other := rig.Start(), rig.Start()
	other.Fill(0, 10_003)
	before := rig.Counts()
	p.Add()
	if now := rig.Counts(); !slices.Equal(now, append(before, 0)) {
		t.Fatalf("adding moved keys: %v to %v", before, now)
	}
	if plan := must(p.Rebalance(mover.MoveOptions{DryRun: true})); plan.Planned != 2000 || rig.Nodes[4].Keys() != 0 {
		t.Fatalf("the dry run planned %+v", plan)
	}
	report := must(p.Rebalance(mover.MoveOptions{}))
	if counts := rig.Counts(); report.Moved != 2000 || slices.Max(counts) != 2001 || slices.Min(counts) != 2000 {
		t.Errorf("moved %d, leaving %v", report.Moved, counts)
	}
	other.Verify(0, 10_003)
	wantSound(t, p)
}

func TestRebalanceLevelsBytesAndGroups(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	rig.Config.BalanceBytes = true
	p := rig.Start()
	c := p.Dial()
	for i := range 2000 {
		c.Want(fmt.Sprintf("SETRANGE {t%d}%d 4000 x", i%200, i), ":4001")
	}
	p.Add()
	must(p.Rebalance(mover.MoveOptions{}))
	if counts := rig.Counts(); counts[1] < 900 || counts[1] > 1100 || counts[1]%10 != 0 {
		t.Errorf("nodes hold %v", counts)
	}
	wantSound(t, p)
}

func TestTheRateIsALimit(t *testing.T) {
	t.Parallel()
	p := proxytest.New(t, 1).Start()
	p.Fill(0, 200)
	p.Add()
	start := time.Now()
	must(p.Rebalance(mover.MoveOptions{Rate: 200}))
	if took := time.Since(start); took < 500*time.Millisecond {
		t.Errorf("100 keys at 200 a second took %v", took)
	}
}

func TestDrainKeepsEveryKindOfValue(t *testing.T) {
	t.Parallel()
	for _, bits := range []int{64, 16} {
		t.Run(fmt.Sprint(bits, " bits"), func(t *testing.T) {
			rig := proxytest.New(t, 1)
			rig.Config.UnitBits = bits
			p := rig.Start()
			c := p.Dial()
			for _, command := range []string{
				"SET brief v EX 1000", "SET ages v EXAT 99999999999999", "RPUSH list a b", "HSET hash f v", "SADD set 1 2", "ZADD zset 1.5 m",
				"PFADD hll a b", "XADD stream 1-1 f v", "XGROUP CREATE stream g 0", "XREADGROUP GROUP g me STREAMS stream >",
				"SET {tag}a 1", "SET {tag}b 2", "SET deleted v", "DEL deleted", "SET \x00\xff binary",
			} {
				c.Want(command, "")
			}
			reads := []string{
				"LRANGE list 0 -1", "HGETALL hash", "SMEMBERS set", "ZSCORE zset m", "PFCOUNT hll", "XPENDING stream g",
				"XINFO GROUPS stream", "MGET {tag}a {tag}b brief deleted \x00\xff", "TTL list",
			}
			var want []string
			for _, read := range reads {
				want = append(want, c.Do(strings.Fields(read)...))
			}
			p.Fill(0, 3000)
			p.Add()
			p.Add()
			must(p.Drain(0, mover.MoveOptions{}))

			for i, read := range reads {
				c.Want(read, want[i])
			}
			if ttl := p.Client.TTL(t.Context(), "brief").Val(); ttl < 900*time.Second || ttl > 1000*time.Second {
				t.Errorf("TTL %v", ttl)
			}
			if at := must(p.Client.Do(t.Context(), "EXPIRETIME", "ages").Int64()); at < 99999999999990 || at > 100000000000060 {
				t.Errorf("expires at %d", at)
			}
			c.Want("SET deleted again", "+OK")
			p.Verify(0, 3000)
			if counts := rig.Counts(); counts[0] != 0 || max(counts[1]-counts[2], counts[2]-counts[1]) > 15 {
				t.Errorf("nodes hold %v", counts)
			}
			p.AwaitState(0, "")
			wantSound(t, p)
		})
	}
}

func TestALargeKeyIsSkippedByRebalanceAndMovedByDrain(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	c := p.Dial()
	c.Want("SETRANGE a 100000 x", ":")
	c.Want("SETRANGE b 100000 x", ":")
	p.Add()
	small := mover.MoveOptions{MaxBytes: 50_000}
	if report := must(p.Rebalance(small)); report.Moved != 0 || report.Counts[mover.Skipped] != 2 {
		t.Errorf("%+v", report)
	}
	if report := must(p.Drain(0, small)); report.Moved != 2 || report.Counts[mover.Oversized] != 2 {
		t.Errorf("%+v", report)
	}
	c.Want("STRLEN b", ":100001")
}

func TestADrainIntoAFullNodeFailsLosesNothingAndResumes(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	p.Fill(0, 500)
	full := p.Add("--maxmemory", "1")
	_, err := p.Drain(0, mover.MoveOptions{})
	wantError(t, err, "node n1 has no room")
	p.Verify(0, 500)

	full.Client.ConfigSet(t.Context(), "maxmemory", "0")
	must(p.Drain(0, mover.MoveOptions{}))
	p.Verify(0, 500)
}

func TestAStaleConfigDoesNotBringBackADrainedNode(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	p := rig.Start()
	must(p.Drain(0, mover.MoveOptions{}))
	rig.Start().Fill(0, 100)
	rig.Directory.Client.FlushAll(t.Context())
	rig.Launch().Fill(100, 101)
	p.AwaitState(0, "")
	p.Verify(0, 101)
}

func TestTheNodesRememberTheTopologyWhenAllElseIsLost(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	p := rig.Start()
	p.Add()
	p.Fill(0, 300)
	must(p.Drain(0, mover.MoveOptions{}))
	p.Close()
	rig.Nodes[0].Kill()
	rig.Directory.Restart()
	rig.Start().Verify(0, 300) // from a config that lists n0 and not n2
}

func TestANodeThatDiesInMidRebalanceIsReported(t *testing.T) {
	proxytest.PerKeyOnly(t, "choice of node for a new key")
	t.Parallel()
	rig := proxytest.New(t, 2)
	p, gate := rig.StartGated(mover.Deleted)
	p.Fill(0, 4) // only one key has to move
	p.Add()
	done := make(chan mover.MoveReport)
	go func() { done <- must(p.Rebalance(mover.MoveOptions{})) }()
	gate.Await()
	rig.Nodes[slices.Index(rig.Counts(), 2)].Kill()
	gate.Open()
	if report := <-done; report.Counts[mover.Unavailable] != 1 {
		t.Errorf("%+v", report)
	}
}

func TestChangesThatWouldLoseKeysAreRefused(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	add := func(name, addr string) error {
		return p.Pool().Operate(func(m *mover.Mover) error {
			return m.Add(t.Context(), store.Node{Name: name, Addr: addr, Weight: 1}, mover.AddOptions{})
		})
	}
	used := redistest.Start(t)
	used.Client.Set(t.Context(), "k", "v", 0)
	if err := add("used", used.Addr); !errors.Is(err, mover.ErrNotEmpty) {
		t.Error(err)
	}
	wantError(t, add("alias", redistest.NewRelay(t, rig.Nodes[0].Addr).Addr), "the same Redis server")
	wantError(t, add("twice", rig.Nodes[0].Addr), "the same Redis server")
	wantError(t, add("n0", used.Addr), "--force")
	wantError(t, add("dead", redistest.FreeAddr(t)), "connection refused")
	_, err := p.Drain(0, mover.MoveOptions{Force: true})
	wantError(t, err, "last active node")
	_, err = p.Drain(7, mover.MoveOptions{})
	wantError(t, err, `no node named "n7"`)
}

func TestANodeThatIsGoneIsDroppedOnlyByForce(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	p := rig.Start()
	p.Fill(0, 10)
	lost, c := rig.KeyOn(0), p.Dial()
	rig.Nodes[0].Kill()
	_, err := p.Drain(0, mover.MoveOptions{})
	wantError(t, err, "--force")
	c.Want("GET "+lost, "-ERR")
	must(p.Drain(0, mover.MoveOptions{Force: true}))
	c.Want("GET "+lost, "$-1")
	c.Want("SET "+lost+" anew", "+OK")
	if proxytest.Grouped() {
		wantSound(t, p)
	} else if report := must(p.Sweep()); report.Dropped < 3 || p.Pool().Status(t.Context()).Entries != rig.Nodes[1].Keys() {
		t.Errorf("the sweep left entries of the dropped node: %+v", report)
	}
}

func TestMovesWorkWithADirectoryOnCluster(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	rig.Config.Directory = redistest.StartCluster(t).URL()
	p, other := rig.Start(), rig.Start()
	other.Fill(0, 3000)
	must(p.Drain(0, mover.MoveOptions{}))
	other.Verify(0, 3000)
	redistest.Must(t, p.Move("key:1", 1)) // a grouped pool has nothing to sweep but overrides
	other.Dial().Want("DEL key:1", ":1")
	if report := must(p.Sweep()); report.Dropped != 1 {
		t.Errorf("%+v", report)
	}
}

func TestASentinelFailoverInMidMoveLosesNothing(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	sentinel := redistest.StartSentinel(t)
	rig.Config.Directory = sentinel.URL()
	p, gate := rig.StartGated(mover.Committed)
	p.Fill(0, 3000)
	drained := p.StartDrain(0)
	gate.Await()
	sentinel.Failover()
	gate.Open()
	if drained() == nil {
		t.Fatal("the drain did not notice")
	}
	p.Dial().Await("SET after failover", "+OK")
	if proxytest.Grouped() { // the groups of the move wait for the scan, which can take a busy machine longer than the timeout
		p.AwaitReady()
	}
	p.Verify(0, 3000)
	p.AwaitState(0, "draining")
	must(p.Drain(0, mover.MoveOptions{}))
	p.Verify(0, 3000)
	wantSound(t, p)
}
