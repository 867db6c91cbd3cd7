package group_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// holder returns the one node that has a key.
func holder(t *testing.T, rig *proxytest.Rig, key string) int {
	t.Helper()
	nodes := rig.Holders(key)
	if len(nodes) != 1 {
		t.Fatalf("%s is on nodes %v", key, nodes)
	}
	return nodes[0]
}

// displace gives each of the first keys that Fill wrote an override, on the node after its own.
func displace(t *testing.T, rig *proxytest.Rig, p *proxytest.Proxy, keys int) {
	t.Helper()
	for i := range keys {
		redistest.Must(t, p.Move(proxytest.Key(i), (holder(t, rig, proxytest.Key(i))+1)%len(rig.Nodes)))
	}
}

// calls returns how often a server has run a command.
func calls(t *testing.T, s *redistest.Server, command string) (n int) {
	t.Helper()
	info, err := s.Client.Info(t.Context(), "commandstats").Result()
	redistest.Must(t, err)
	_, after, _ := strings.Cut(info, "cmdstat_"+command+":calls=")
	_, _ = fmt.Sscanf(after, "%d", &n) // a command that has not run is not listed
	return n
}

func requireSound(t *testing.T, p *proxytest.Proxy) {
	t.Helper()
	if report := p.Check(false); report.Problems() != 0 {
		t.Fatalf("check: %+v", report)
	}
}

// awaitGeneration waits until the proxies serve a whole directory other than one that was lost.
func awaitGeneration(t *testing.T, lost string, proxies ...*proxytest.Proxy) {
	t.Helper()
	for _, p := range proxies {
		redistest.Eventually(t, "the next generation", func() bool {
			return p.Pool().View().Generation != lost && p.Pool().Problem() == nil
		})
	}
}

func loseDirectory(t *testing.T, rig *proxytest.Rig, proxies ...*proxytest.Proxy) {
	t.Helper()
	lost := proxies[0].Pool().View().Generation
	rig.Directory.Restart()
	awaitGeneration(t, lost, proxies...)
}

// counters has clients increment keys, new and old, until it is stopped. Any error or wrong count fails the test.
type counters struct {
	t       *testing.T
	done    atomic.Int64
	stopped atomic.Bool
	running sync.WaitGroup
}

func startCounters(t *testing.T, proxies ...*proxytest.Proxy) *counters {
	c := &counters{t: t}
	for worker := range 3 {
		c.running.Go(func() {
			want := map[string]int64{}
			for i := 0; !c.stopped.Load() && !t.Failed(); i++ {
				key := fmt.Sprintf("count:%d:%d", worker, i*7%(50+i/8))
				if i%5 == 0 {
					key = "{" + key + "}tagged"
				}
				want[key]++
				if got, err := proxies[i%len(proxies)].Client.Incr(t.Context(), key).Result(); err != nil || got != want[key] {
					t.Errorf("INCR %s: %d, %v; want %d", key, got, err, want[key])
				}
				c.done.Add(1)
			}
		})
	}
	t.Cleanup(c.stop)
	c.awaitMore()
	return c
}

func (c *counters) awaitMore() {
	c.t.Helper()
	before := c.done.Load()
	redistest.Eventually(c.t, "the clients to get on", func() bool { return c.done.Load() > before+200 || c.t.Failed() })
}

func (c *counters) stop() {
	c.stopped.Store(true)
	c.running.Wait()
}

func TestEveryGroupIsDealtByWeightAndNoRequestAsksTheDirectory(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 3)
	rig.Config.Servers[2].Weight = 2
	p := rig.Start()
	for i, n := range p.Pool().Status(t.Context()).Nodes {
		if want := []int{16384, 16384, 32768}[i]; n.Groups < want-2 || n.Groups > want+2 {
			t.Errorf("node %d has %d groups, want %d", i, n.Groups, want)
		}
	}
	p.Fill(0, 3000)
	p.Verify(0, 3000)
	p.Dial().Want("GET absent", "$-1")
	if c := p.Pool().Counters(); c.Misses != 0 || c.Claims != 0 {
		t.Errorf("the directory was asked: %+v", c)
	}
}

func TestWithoutTheDirectoryAllButMovesWorkAndAProxyCanStart(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 3)
	first := rig.Start()
	first.Fill(0, 500)
	displace(t, rig, first, 10)
	rig.Directory.Kill()
	late := rig.Launch()
	for i, p := range []*proxytest.Proxy{first, late} {
		redistest.Eventually(t, "the loss to be noticed", func() bool { return p.Pool().Problem() != nil })
		if state, err := p.Pool().Health(); state != pool.Degraded || !strings.Contains(err.Error(), "directory is unavailable") {
			t.Fatalf("proxy %d is %s: %v", i, state, err)
		}
		end := 600 + 100*i
		p.Fill(end-100, end)
		p.Verify(0, end)
		c := p.Dial()
		c.Want("GET absent", "$-1")
		c.Want("DBSIZE", fmt.Sprint(":", end))
		c.Want("KEYS key:1", "*1")
		c.Want("SCRIPT LOAD return(1)", "$40")
		c.Want("EVAL return(KEYS[1]) 1 key:1", proxytest.Bulk("key:1"))
		c.Want("SCRIPT FLUSH", "+OK")
		scanned := map[string]bool{}
		for cursor, first := uint64(0), true; first || cursor != 0; first = false {
			keys, next, err := p.Client.Scan(t.Context(), cursor, "", 50).Result()
			redistest.Must(t, err)
			for _, key := range keys {
				scanned[key] = true
			}
			cursor = next
		}
		if len(scanned) != end {
			t.Errorf("proxy %d scans %d keys, want %d", i, len(scanned), end)
		}
		c.Want("RENAME "+rig.KeyOn(0)+" "+rig.KeyOn(1), "-ERR cannot bring the keys together: the directory is unavailable")
		if at, err := p.Pool().Locate(t.Context(), "key:0"); err != nil || at.Node != proxytest.Name(holder(t, rig, "key:0")) || at.Home == "" {
			t.Errorf("key:0 is at %+v, %v", at, err)
		}
	}
	rig.Nodes[0].Restart()
	for _, p := range []*proxytest.Proxy{first, rig.Launch()} {
		p.Dial().Await("MSET a 1 b 1 c 1 d 1 e 1 f 1 g 1 h 1 i 1 j 1 k 1 l 1", "+OK")
	}
	if rig.Nodes[0].Keys() == 0 {
		t.Error("the restarted node is not used")
	}
}

func TestTheDirectoryIsLostAndReturnsWithNoErrorAndNoScan(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 4)
	a, b := rig.Start(), rig.Start()
	a.Fill(0, 20_000)
	_, err := a.Drain(1, mover.MoveOptions{}) // so that the next generation numbers the nodes differently
	redistest.Must(t, err)
	for i := range 10 {
		redistest.Must(t, a.Move(proxytest.Key(i), 3))
	}
	blocked := b.Dial()
	blocked.Send("BLPOP", "queue", "0")
	blocked.Flush()
	load, scans := startCounters(t, a, b), calls(t, rig.Nodes[0], "scan")
	for range 2 {
		lost := a.Pool().View().Generation
		rig.Directory.Kill()
		load.awaitMore()
		late := rig.Launch()
		late.Verify(0, 100)
		rig.Directory.Restart()
		awaitGeneration(t, lost, a, b, late)
		load.awaitMore()
	}
	// Each takeover reads one page, to tell whether the node is empty. A scan would take seven.
	if pages := calls(t, rig.Nodes[0], "scan") - scans; pages > 6 {
		t.Errorf("a node gave %d pages of a scan", pages)
	}
	if a.Overrides() != 10 || a.Pool().Counters().Fences+b.Pool().Counters().Fences != 0 {
		t.Errorf("%d overrides, and %+v", a.Overrides(), a.Pool().Counters())
	}
	_, err = b.Drain(0, mover.MoveOptions{})
	redistest.Must(t, err)
	load.stop()
	a.Dial().Want("RPUSH queue x", ":1")
	blocked.Expect("*2")
	a.Verify(0, 20_000)
	requireSound(t, a)
}

func TestConnectionsThatOutliveAGenerationStillKeepAnotherDirectoryOff(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 2)
	p := rig.Start()
	p.Fill(0, 100)
	loseDirectory(t, rig, p)
	for _, n := range rig.Nodes {
		redistest.Eventually(t, "the connections to be renamed", func() bool {
			return strings.Contains(n.Client.ClientList(t.Context()).Val(), "/data/"+p.Pool().View().Generation)
		})
	}
	rig.Config.Directory = redistest.Start(t).URL()
	rig.Launch()
	rig.AwaitLog("whose proxies are connected")
	p.Verify(0, 100)
}

func TestOnlyNodesWhoseSealsLeaveADoubtAreScanned(t *testing.T) {
	t.Parallel()
	type harm func(t *testing.T, s *redistest.Server)
	do := func(args ...any) harm {
		return func(t *testing.T, s *redistest.Server) { redistest.Must(t, s.Client.Do(t.Context(), args...).Err()) }
	}
	restart := func(t *testing.T, s *redistest.Server) {
		redistest.Must(t, s.Client.Save(t.Context()).Err())
		s.Restart()
	}
	for name, harms := range map[string][]harm{
		"one seal is missing": {do("FUNCTION", "FLUSH")},
		"a part is missing":   {do("FUNCTION", "DELETE", "ideaproxy_seal_0_groups_07")},
		"two have restarted":  {restart, restart},
		"three are in doubt":  {restart, do("FUNCTION", "FLUSH"), do("FUNCTION", "DELETE", "ideaproxy_seal_0_barrier")},
	} {
		t.Run(name, func(t *testing.T) {
			if len(harms) < 3 {
				proxytest.GroupedRunOnly(t)
			}
			t.Parallel()
			rig := proxytest.NewGrouped(t, 4)
			p := rig.Start()
			p.Fill(0, 12_000)
			displace(t, rig, p, 40)
			p.Close()
			for i, harm := range harms {
				harm(t, rig.Nodes[i])
			}
			rig.Directory.Restart()
			scans := calls(t, rig.Nodes[3], "scan")
			p = rig.Start()
			if pages := calls(t, rig.Nodes[3], "scan") - scans; pages > 2 {
				t.Errorf("a node with a whole seal gave %d pages of a scan", pages)
			}
			p.Verify(0, 12_000)
			p.Fill(12_000, 14_000)
			requireSound(t, p)
			loseDirectory(t, rig, p)
			p.Verify(0, 14_000)
		})
	}
}

func TestNodesThatAreDownWhenTheDirectoryReturnsCostOnlyTheirOwnKeys(t *testing.T) {
	t.Parallel()
	for _, down := range []int{1, 2} {
		t.Run(fmt.Sprint(down), func(t *testing.T) {
			t.Parallel()
			rig := proxytest.NewGrouped(t, 4)
			var relays []*redistest.Relay
			for i := range down {
				relays = append(relays, rig.Relay(i))
			}
			p := rig.Start()
			p.Fill(0, 400)
			displace(t, rig, p, 40)
			p.Close()
			for _, relay := range relays {
				relay.Cut()
			}
			rig.Directory.Restart()
			p = rig.Launch()
			p.AwaitServing()
			for i := range 400 {
				key := proxytest.Key(i)
				got, err := p.Client.Get(t.Context(), key).Result()
				if up := holder(t, rig, key) >= down; up && got != key || !up && (err == nil || err == redis.Nil) { //nolint:errorlint // Nil is never wrapped.
					t.Fatalf("%s, on node %d: %q, %v", key, holder(t, rig, key), got, err)
				}
			}
			for _, relay := range relays {
				relay.Heal()
			}
			p.AwaitReady()
			p.Verify(0, 400)
			if got := p.Overrides(); got != 40 {
				t.Errorf("%d overrides are left of 40", got)
			}
			requireSound(t, p)
		})
	}
}

func TestTheDirectoryIsLostAtEachStepOfAMove(t *testing.T) {
	t.Parallel()
	for _, step := range []mover.Step{mover.Marked, mover.Quiet, mover.Copied, mover.Committed, mover.Deleted} {
		for _, what := range []string{"groups", "key"} {
			t.Run(string(step)+"/"+what, func(t *testing.T) {
				if step != mover.Committed {
					proxytest.GroupedRunOnly(t)
				}
				t.Parallel()
				rig := proxytest.NewGrouped(t, 3)
				operator, gate := rig.StartGated(step)
				p := rig.Start()
				p.Fill(0, 300)
				moved := rig.KeyOn(0)
				var moving sync.WaitGroup
				moving.Go(func() {
					if what == "key" {
						_ = operator.Move(moved, 1)
					} else {
						_, _ = operator.Drain(0, mover.MoveOptions{})
					}
				})
				gate.Await()
				lost := p.Pool().View().Generation
				rig.Directory.Kill()
				late := rig.Launch()
				late.Dial().Want("GET "+rig.KeyOn(2), "$")
				rig.Directory.Restart()
				awaitGeneration(t, lost, p, late)
				p.Dial().Want("SET "+moved+" later", "+OK")
				gate.Open()
				moving.Wait()
				late.Dial().Want("GETSET "+moved+" "+moved, proxytest.Bulk("later"))
				late.Verify(0, 300)
				if total := rig.Counts(); total[0]+total[1]+total[2] != 300 || slices.Max(total) == 300 {
					t.Errorf("the nodes have %v keys", total)
				}
				requireSound(t, p)
			})
		}
	}
}
