package seal_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

const metaKey = "ideaproxy:{alpha}:meta"

// newRig's commands wait out any rebuild.
func newRig(t *testing.T, nodes int, args ...string) *proxytest.Rig {
	rig := proxytest.New(t, nodes, args...)
	rig.Config.Timeout = time.Minute
	return rig
}

func awaitProblem(t *testing.T, p *proxytest.Proxy, text string) {
	t.Helper()
	redistest.Eventually(t, "a problem that says "+text, func() bool {
		err := p.Pool().Problem()
		return err != nil && strings.Contains(err.Error(), text)
	})
}

func dial(t *testing.T, s *redistest.Server) *node.Conn {
	c, err := node.Dialer{Timeout: time.Minute}.Dial(t.Context(), s.Addr, node.Name{Role: node.Control})
	redistest.Must(t, err)
	return c
}

func readSeal(t *testing.T, s *redistest.Server) seal.Seal {
	c := dial(t, s)
	defer c.Close()
	found, err := seal.Read(c)
	redistest.Must(t, err)
	return found
}

func rebalance(t *testing.T, p *proxytest.Proxy) {
	t.Helper()
	_, err := p.Rebalance(mover.MoveOptions{})
	redistest.Must(t, err)
}

func TestAProxyWithAnotherDatabaseIsRefused(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 2)
	p := rig.Start()
	p.Fill(0, 100)
	rig.Config.RedisDB = 1
	if _, err := proxy.Start(rig.Config, rig.Options); !errors.Is(err, store.ErrRefused) || !strings.Contains(err.Error(), "redis_db 0, not 1") {
		t.Fatalf("got %v", err)
	}
	rig.Config.Name = "beta" // under a name of its own, it is a pool of its own
	rig.Start().Fill(100, 200)
	p.Verify(0, 100)
}

func TestAMisconfiguredProxyThatIsFirstAtALostDirectoryGivesWay(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(*proxytest.Rig){
		"redis_db": func(rig *proxytest.Rig) { rig.Config.RedisDB = 1 },
		"hash_tag": func(rig *proxytest.Rig) { rig.Config.HashTag = "::" },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig := newRig(t, 2)
			link := redistest.NewRelay(t, rig.Directory.Addr)
			rig.Config.Directory = "redis://" + link.Addr
			right := rig.Start()
			right.Fill(0, 100)
			link.HoldOpen()
			rig.Directory.Client.FlushAll(t.Context())
			spoil(rig)
			wrong := rig.Launch()
			awaitProblem(t, wrong, "whose proxies are connected")
			link.Heal()
			awaitProblem(t, wrong, "it was made with "+name)
			right.Dial().Await("SET new v", "+OK")
			right.Verify(0, 100)
		})
	}
}

func TestGoingBackToAnEarlierDirectoryRebuildsIt(t *testing.T) {
	t.Parallel()
	for name, between := range map[string]func(*redistest.Server){
		"at once":               func(*redistest.Server) {},
		"after a restart":       (*redistest.Server).Restart,
		"without the functions": func(n *redistest.Server) { n.Client.FunctionFlush(t.Context()) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig := newRig(t, 2, "--appendonly", "yes", "--appendfsync", "always")
			for i, directory := range []string{rig.Directory.URL(), redistest.Start(t).URL()} {
				rig.Config.Directory = directory
				p := rig.Start()
				p.Fill(100*i, 100*i+100)
				p.Close()
			}
			for _, n := range rig.Nodes {
				between(n)
			}
			rig.Config.Directory = rig.Directory.URL()
			p := rig.Launch()
			p.Verify(0, 200)
			p.Fill(0, 200)
			c := p.Dial()
			for i := range 200 {
				c.Want("DEL "+proxytest.Key(i), ":1")
			}
			if counts := rig.Counts(); counts[0]+counts[1] != 0 {
				t.Errorf("the nodes hold %v keys that a rebuild would bring back", counts)
			}
		})
	}
}

func TestASecondOwnerIsRefusedUntilTheFirstHasStopped(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*testing.T, *proxytest.Rig){
		"directory": func(t *testing.T, rig *proxytest.Rig) { rig.Config.Directory = redistest.Start(t).URL() },
		"pool name": func(_ *testing.T, rig *proxytest.Rig) { rig.Config.Name = "beta" },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig := newRig(t, 2)
			first, original := rig.Start(), rig.Config
			first.Fill(0, 100)
			change(t, rig)
			second := rig.Launch()
			awaitProblem(t, second, `it is sealed by pool "alpha"`)
			first.Fill(100, 200)
			first.Close()
			second.AwaitReady()
			second.Verify(0, 200)
			second.Fill(200, 300)

			// Now it is the first whose directory is whole, and wrong.
			rig.Config = original
			first = rig.Launch()
			first.Dial().Want("GET key:250", "-ERR node n")
			if err := first.Pool().Operate(func(*mover.Mover) error { return nil }); !errors.Is(err, seal.ErrNotOurs) {
				t.Errorf("an operator's job got %v", err)
			}
			second.Close()
			first.AwaitReady()
			first.Verify(0, 300)
		})
	}
}

func TestAReloadMayMoveThePoolToAnotherDirectoryAndBack(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 2)
	p := rig.Start()
	for i, directory := range []string{redistest.Start(t).URL(), rig.Directory.URL()} {
		p.Fill(100*i, 100*i+100)
		rig.Config.Directory = directory
		redistest.Must(t, p.Reload())
		p.Dial().Await("GET key:0", "$5")
		p.Verify(0, 100*i+100)
	}
}

func TestAProxyThatReachesNoNodeCallsNoKeyAbsent(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 1)
	cut, wire := rig.StartBehind(0)
	cut.Fill(0, 1)
	wire.Cut()
	rig.Config.Directory = redistest.Start(t).URL()
	rig.Start().Fill(1, 2)
	c := cut.Dial()
	c.Want("GET key:1", "-ERR")
	wire.Heal()
	awaitProblem(t, cut, "whose proxies are connected")
	c.Want("GET key:1", "-ERR")
}

func TestAnEvictingDirectoryGivesValuesOrErrorsAndIsRebuilt(t *testing.T) {
	t.Parallel()
	const keys = 20_000
	rig := newRig(t, 2)
	rig.Start().Fill(0, keys)
	cold := rig.Start()
	directory, ctx := rig.Directory.Client, t.Context()
	used := node.Info(directory.Info(ctx, "memory").Val()).Int("used_memory")
	redistest.Must(t, directory.Do(ctx, "CONFIG", "SET", "maxmemory-policy", "allkeys-lru", "maxmemory", used-200_000).Err())
	c := cold.Dial()
	for i := range keys {
		c.Send("GET", proxytest.Key(i))
	}
	for i := range keys {
		if got := c.Receive(); got != proxytest.Bulk(proxytest.Key(i)) && got[0] != '-' {
			t.Fatalf("%s reads as %q", proxytest.Key(i), got)
		}
	}
	awaitProblem(t, cold, "set noeviction")
	directory.ConfigSet(ctx, "maxmemory", "0")
	cold.AwaitReady()
	cold.Verify(0, keys)
}

func TestTheLossOfAnyOneOfTheDirectorysKeysHidesNothing(t *testing.T) {
	t.Parallel()
	for _, part := range []string{"nodes", "proxies", "log", "bucket"} {
		t.Run(part, func(t *testing.T) {
			t.Parallel()
			rig := newRig(t, 2)
			p := rig.Start()
			p.Fill(0, 300)
			if part == "bucket" && proxytest.Grouped() {
				part = "groups"
			} else if part == "bucket" {
				part = p.Pool().View().Generation + ":2"
			}
			if rig.Directory.Client.Del(t.Context(), "ideaproxy:{alpha}:"+part).Val() != 1 {
				t.Fatal("no such key")
			}
			rig.Launch().Verify(0, 300)
		})
	}
}

func TestAnOlderCopyOfTheDirectoryIsBehindTheSeals(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 1)
	p := rig.Start()
	p.Fill(0, 100)
	p.Add()
	redistest.Must(t, rig.Directory.Client.Save(t.Context()).Err())
	rebalance(t, p)
	p.Close()
	redistest.Must(t, rig.Directory.Client.Do(t.Context(), "DEBUG", "RELOAD", "NOSAVE").Err())
	rig.Launch().Verify(0, 100)
}

func TestNodesRememberTheTopologyWhereNoKeyCould(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 2, "--databases", "1")
	p := rig.Start()
	p.Fill(0, 300)
	p.Add("--databases", "1")
	rebalance(t, p)
	if counts := rig.Counts(); counts[0]+counts[1]+counts[2] != 300 {
		t.Errorf("a seal shows in DBSIZE: %v", counts)
	}
	p.Close()
	rig.Directory.Restart()
	p = rig.Launch()
	p.Verify(0, 300)

	for _, n := range rig.Nodes {
		n.Client.FlushAll(t.Context())
	}
	p.Close()
	rig.Directory.Restart()
	rig.Config.Servers = rig.Config.Servers[:1]
	if nodes := rig.Start().Pool().Status(t.Context()).Nodes; len(nodes) != 3 {
		t.Errorf("after FLUSHALL the pool has %+v", nodes)
	}
}

func TestNodesMayBeRenamedWithTheirDirectoryGone(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 2)
	p := rig.Start()
	p.Fill(0, 100)
	p.Close()
	rig.Directory.Client.Del(t.Context(), metaKey)
	rig.Config.Servers[0].Name = "renamed"
	p = rig.Start()
	p.Verify(0, 100)
	if nodes := p.Pool().Status(t.Context()).Nodes; len(nodes) != 2 || nodes[0].Name != "renamed" {
		t.Errorf("%+v", nodes)
	}
}

func TestFullNodesHoldUpNeitherARebuildNorTheirRelief(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 2)
	p := rig.Start()
	p.Fill(0, 300)
	fillUp(t, rig.Nodes)
	p.Close()
	rig.Directory.Restart()
	p = rig.Start()
	p.Verify(0, 300)
	p.Add()
	rebalance(t, p)
	if fmt.Sprint(rig.Counts()) != "[100 100 100]" {
		t.Errorf("nodes hold %v", rig.Counts())
	}

	// With room again they learn what they missed, and can tell a config that has not.
	for _, n := range rig.Nodes[:2] {
		n.Client.ConfigSet(t.Context(), "maxmemory", "0")
		redistest.Eventually(t, "a current seal", func() bool {
			o := readSeal(t, n).Owner
			return o.Generation == p.Pool().View().Generation && o.Revision > 0
		})
	}
	p.Close()
	rig.Directory.Restart()
	rig.Launch().Verify(0, 300)
}

func fillUp(t *testing.T, nodes []*redistest.Server) {
	for _, n := range nodes {
		n.Client.ConfigSet(t.Context(), "maxmemory", "1")
	}
}

func TestFullNodesKnowThatTheyMissedTheAdditionOfAnother(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 2)
	p := rig.Start()
	p.Fill(0, 300)
	fillUp(t, rig.Nodes)
	added := p.Add()
	rebalance(t, p)
	p.Close()
	rig.Directory.Restart()
	p = rig.Launch()
	awaitProblem(t, p, "a node was added or moved while it was full")
	p.Close()
	rig.Config.Servers = append(rig.Config.Servers, config.Server{Name: "n2", Addr: added.Addr, Weight: 1})
	rig.Launch().Verify(0, 300)
}

func TestFullNodesCanChangeDirectoryAndVouchForNeither(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 2)
	p := rig.Start()
	p.Fill(0, 100)
	first := p.Pool().View().Generation
	fillUp(t, rig.Nodes)
	for _, directory := range []string{redistest.Start(t).URL(), rig.Directory.URL()} {
		p.Close()
		rig.Config.Directory = directory
		p = rig.Start()
		p.Verify(0, 100)
	}
	if p.Pool().View().Generation == first {
		t.Error("the first directory was believed")
	}
}

func TestARenamedPoolMustListEveryNode(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 2)
	p := rig.Start()
	p.Add()
	p.Fill(0, 300)
	p.Close()
	rig.Config.Name = "beta"
	awaitProblem(t, rig.Launch(), `the config lacks node "n2"`)
}

func TestARingThatGetsInAtARestartIsPutOut(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 1)
	p, wire := rig.StartBehind(0)
	wire.Cut()
	rig.Nodes[0].Restart()
	rig.Config.Distribution = "ketama"
	c := rig.Start().Dial()
	c.Await("SET k v", "+OK")
	wire.Heal()
	c.Await("GET k", "-ERR cannot reach node n0: it is sealed")
	p.Dial().Await("GET k", proxytest.Bulk("v"))
}

func TestALostSealIsWrittenAgainWithoutARebuild(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 2)
	p := rig.Start()
	p.Fill(0, 100)
	generation := p.Pool().View().Generation
	rig.Nodes[0].Client.Set(t.Context(), "written-meanwhile", "v", 0)
	rig.Nodes[0].Client.FunctionFlush(t.Context())
	redistest.Eventually(t, "the seal", func() bool { return readSeal(t, rig.Nodes[0]).Owner != nil })
	if proxytest.Grouped() { // where a key on the wrong node is a stray, and not an orphan
		p.Must(func(m *mover.Mover) error {
			_, err := m.Restore(t.Context(), mover.RestoreOptions{}, proxytest.Quiet)
			return err
		})
	}
	p.Dial().Want("GET written-meanwhile", proxytest.Bulk("v"))
	if p.Pool().View().Generation != generation {
		t.Error("it was rebuilt")
	}
}

func TestTheWrongServerAtANodesAddressFailsOnlyThatNode(t *testing.T) {
	t.Parallel()
	for want, wrong := range map[string]func(*testing.T, *proxytest.Rig) string{
		`it is sealed as node "n1"`: func(_ *testing.T, rig *proxytest.Rig) string { return rig.Nodes[1].Addr },
		`it is sealed by pool "other"`: func(t *testing.T, _ *proxytest.Rig) string {
			other := newRig(t, 1)
			other.Config.Name = "other"
			other.Start().Close()
			return other.Nodes[0].Addr
		},
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			rig := newRig(t, 2)
			p := rig.Start()
			p.Fill(0, 100)
			p.Close()
			target := wrong(t, rig)
			rig.Options.Via = func(addr string) string {
				if addr == rig.Nodes[0].Addr {
					return target
				}
				return addr
			}
			c := rig.Start().Dial()
			c.Want("GET "+rig.KeyOn(0), "-ERR cannot reach node n0: "+want)
			c.Want("STRLEN "+rig.KeyOn(1), ":")
		})
	}
}

func TestARingDoesNotWriteBehindAPoolsBack(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 2)
	p := rig.Start()
	p.Fill(0, 100)
	rig.Config.Distribution = "ketama"
	ring := rig.Start()
	ring.Dial().Want("SET k v", "-ERR cannot reach node")
	p.Close()
	for i := 100; i < 120; i++ {
		ring.Dial().Await(fmt.Sprintf("SET %[1]s %[1]s", proxytest.Key(i)), "+OK")
	}
	ring.Close()
	rig.Config.Distribution = ""
	rig.Launch().Verify(0, 120)
}

func TestASealShowsTheBarrierAndTheMoveUnderWay(t *testing.T) {
	t.Parallel()
	rig := newRig(t, 1)
	p, gate := rig.StartGated(mover.Quiet)
	p.Fill(0, 1)
	p.Add()
	drained := p.StartDrain(0)
	gate.Await()
	u, _ := p.Pool().Naming.Unit([]byte(proxytest.Key(0)))
	position := p.Pool().View().Seq
	for _, n := range rig.Nodes {
		if b := readSeal(t, n).Barrier; b.Position != position || b.Move == nil || !slices.Equal(b.Move.List(), []store.Unit{u}) {
			t.Errorf("at position %d, the seal has %+v", position, b)
		}
	}
	gate.Open()
	redistest.Must(t, drained())
	for _, n := range rig.Nodes {
		if b := readSeal(t, n).Barrier; b.Position < position || b.Move != nil {
			t.Errorf("after the move, the seal has %+v", b)
		}
	}
}

// A seal of version 1, written out by hand. Every later release must read it.
func TestVersion1IsReadAndALaterOneRefused(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	c := dial(t, server)
	store1 := func(part, text string) {
		redistest.Must(t, c.LoadLibrary(fmt.Sprintf("#!lua name=ideaproxy_seal_0_%[1]s\n-- %s\nredis.register_function('ideaproxy_seal_0_%[1]s', function() end)", part, text)))
	}
	store1("owner", `{"version":1,"owner":{"pool":"alpha","db":0,"naming":"hash_tag \"{}\", unit_bits 64, pin_prefixes [\"a\" \"b\"]",`+
		`"directory":"d:1","generation":"00ab","node":"n0","addr":"a:1","run_id":"r","revision":3}}`)
	store1("barrier", `{"version":1,"barrier":{"generation":"00ab","position":7,"move":{"from_run":"r","to_run":"s","units":"AAAAAAAAAQI="}}}`)
	store1("topology", `{"version":1,"topology":[{"id":1,"name":"n0","addr":"a:1","weight":1,"state":"active","run_id":"r","revision":3}]}`)

	naming := seal.DescribeNaming(store.Naming{HashTag: "{}", Bits: 64, PinPrefixes: []string{"b", "a"}})
	want := seal.Owner{Identity: seal.Identity{Pool: "alpha", Naming: naming, Directory: "d:1"}, Generation: "00ab", Node: "n0", Addr: "a:1", RunID: "r", Revision: 3}
	s := readSeal(t, server)
	if *s.Owner != want || s.Position("00ab") != 7 || !slices.Contains(s.Barrier.Move.List(), 258) {
		t.Errorf("got %+v and %+v", s.Owner, s.Barrier)
	}
	topology, err := seal.ReadTopology(c)
	redistest.Must(t, err)
	if verdict, err := (seal.Expected{Pool: "alpha", Generation: "00ab", Topology: topology}).Judge(s, topology[0], "r"); verdict != seal.Current {
		t.Errorf("got verdict %d, %v", verdict, err)
	}

	store1("owner", `{"version":1,"owner":`)
	if s := readSeal(t, server); s.Owner != nil {
		t.Errorf("a damaged owner reads as %+v", s.Owner)
	}
	store1("owner", `{"version":3,"owner":[]}`)
	if _, err := seal.Read(c); !errors.Is(err, seal.ErrNewer) {
		t.Errorf("got %v", err)
	}
}
