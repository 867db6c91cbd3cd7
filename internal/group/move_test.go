package group_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

func spread(counts []int64) int64 { return slices.Max(counts) - slices.Min(counts) }

// groupmates returns plain keys that all have one group of 16 bits.
func groupmates(n int) (keys []string) {
	naming := store.Naming{Bits: 16}
	want, _ := naming.Unit([]byte("mate:0"))
	for i := 0; len(keys) < n; i++ {
		key := fmt.Appendf(nil, "mate:%d", i)
		if g, _ := naming.Unit(key); g == want {
			keys = append(keys, string(key))
		}
	}
	return keys
}

func TestAKeyMovesWithoutItsGroupAndAGroupWithoutItsOverrides(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 3)
	p := rig.Start()
	c, keys := p.Dial(), groupmates(3)
	for _, key := range keys {
		c.Want("SET "+key+" "+key, "+OK")
	}
	home := holder(t, rig, keys[0])
	away := (home + 1) % 3
	redistest.Must(t, p.Move(keys[0], away))
	if got := []int{holder(t, rig, keys[0]), holder(t, rig, keys[1])}; !slices.Equal(got, []int{away, home}) {
		t.Fatalf("the keys are on %v", got)
	}
	redistest.Must(t, p.Move(keys[1], home))
	_, err := p.Drain(home, mover.MoveOptions{})
	redistest.Must(t, err)
	loseDirectory(t, rig, p)
	if holder(t, rig, keys[0]) != away {
		t.Error("the override went with its group")
	}
	for _, key := range keys {
		p.Must(func(m *mover.Mover) error { return m.SendHome(t.Context(), key, mover.Consent{}) })
		c.Want("GET "+key, proxytest.Bulk(key))
		if holder(t, rig, key) != holder(t, rig, keys[2]) {
			t.Errorf("%s is not with its group", key)
		}
	}
	if got := p.Overrides(); got != 0 {
		t.Errorf("%d overrides are left", got)
	}
}

func TestARebalanceIsExactAndGivesANewNodeItsShareOfNewKeys(t *testing.T) {
	t.Parallel()
	for _, keys := range []int{0, 12_000} {
		t.Run(fmt.Sprint(keys), func(t *testing.T) {
			t.Parallel()
			rig := proxytest.NewGrouped(t, 3)
			p := rig.Start()
			p.Fill(0, keys)
			p.Add()
			report, err := p.Rebalance(mover.MoveOptions{})
			if redistest.Must(t, err); spread(rig.Counts()) > 1 || report.Moved != int64(keys/4) || p.Overrides() > 20 {
				t.Errorf("the nodes have %v keys, after %d moved and %d overrides", rig.Counts(), report.Moved, p.Overrides())
			}
			for _, n := range p.Pool().Status(t.Context()).Nodes {
				if n.Groups < 16384*98/100 || n.Groups > 16384*102/100 {
					t.Errorf("node %s has %d groups", n.Name, n.Groups)
				}
			}
			p.Verify(0, keys)
			requireSound(t, p)
		})
	}
}

func TestARebalanceSplitsAGroupThatIsLargerThanTheGap(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 3)
	p := rig.Start()
	c, keys := p.Dial(), groupmates(9)
	for _, key := range keys {
		c.Want("SET "+key+" 1", "+OK")
	}
	_, err := p.Rebalance(mover.MoveOptions{})
	if redistest.Must(t, err); spread(rig.Counts()) != 0 || p.Overrides() != 6 {
		t.Errorf("the nodes have %v keys, by %d overrides", rig.Counts(), p.Overrides())
	}
	c.Want("EXISTS "+strings.Join(keys, " "), ":9")
	if report, err := p.Regroup(mover.RegroupOptions{}); err != nil || !report.Already || report.Moved != 6 || p.Overrides() != 0 {
		t.Errorf("%+v, %v", report, err)
	}
	c.Want("EXISTS "+strings.Join(keys, " "), ":9")
}

func TestADrainUnderWritesScansItsNodeAFixedNumberOfTimes(t *testing.T) {
	proxytest.GroupedRunOnly(t)
	t.Parallel()
	rig := proxytest.NewGrouped(t, 2)
	p := rig.Start()
	p.Fill(0, 60_000)
	displace(t, rig, p, 10)
	load := startCounters(t, p)
	redistest.Must(t, rig.Nodes[0].Client.ConfigResetStat(t.Context()).Err())
	_, err := p.Drain(0, mover.MoveOptions{})
	redistest.Must(t, err)
	load.stop()
	// 30 pages for the index. Under 20,000 keys each batch scans again, which is 110 more, and a page for each
	// batch of empty groups. A scan for every batch would take 130 more.
	if pages := calls(t, rig.Nodes[0], "scan"); pages > 250 || rig.Nodes[0].Keys() != 0 {
		t.Errorf("%d pages were read, and %d keys are left", pages, rig.Nodes[0].Keys())
	}
	p.Verify(0, 60_000)
}

func TestOverridesStopAtTheirLimitAndASweepFreesThoseWithNoKey(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 2)
	rig.Config.MaxOverrides = 6
	p := rig.Start()
	p.Fill(0, 50)
	c := p.Dial()
	c.Want("MSET {tag}a 1 {tag}b 1", "+OK")
	redistest.Must(t, p.Move("{tag}a", 1-holder(t, rig, "{tag}a")))
	displace(t, rig, p, 5)
	before := rig.Counts()
	if err := p.Move("key:9", 1-holder(t, rig, "key:9")); !errors.Is(err, mover.ErrOverrideLimit) {
		t.Fatalf("a move past the limit: %v", err)
	}
	apart := "key:10"
	for i := 11; holder(t, rig, apart) == holder(t, rig, "key:9"); i++ {
		apart = proxytest.Key(i)
	}
	c.Want("COPY key:9 "+apart, "-ERR cannot bring the keys together: the pool has 6 overrides and needs 1 more, and max_overrides is 6;")
	if p.Verify(0, 50); !slices.Equal(rig.Counts(), before) {
		t.Errorf("the nodes have %v keys, and had %v", rig.Counts(), before)
	}
	c.Want("DEL key:0 key:1 {tag}a", ":3")
	if report, err := p.Sweep(); err != nil || report.Dropped != 2 || p.Overrides() != 4 {
		t.Fatalf("%+v, %v, and %d overrides", report, err, p.Overrides())
	}
	c.Want("COPY key:9 "+apart, ":0")
	c.Want("GET {tag}b", "$1")
	p.Fill(0, 2)
	p.Verify(0, 50)
	requireSound(t, p)
}

func TestAKeyWrittenBehindASweepGoesHomeWithItsOverride(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 2)
	p := rig.Start()
	p.Fill(0, 2)
	displace(t, rig, p, 1)
	away, c := holder(t, rig, "key:0"), p.Dial()
	c.Want("DEL key:0", ":1")
	operator, gate := rig.StartGated(mover.Listed)
	swept := make(chan error)
	go func() {
		_, err := operator.Sweep()
		swept <- err
	}()
	gate.Await()
	c.Want("SET key:0 again", "+OK")
	gate.Open()
	redistest.Must(t, <-swept)
	if c.Want("GET key:0", proxytest.Bulk("again")); holder(t, rig, "key:0") == away || p.Overrides() != 0 {
		t.Errorf("it is on node %d, by %d overrides", holder(t, rig, "key:0"), p.Overrides())
	}
}

func TestAnEjectedNodesGroupsAreDealtToTheOthersAndItGetsSomeBack(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 3)
	rig.Config.AutoEjectHosts = true
	p := rig.Start()
	p.Fill(0, 300)
	displace(t, rig, p, 20)
	lost := rig.Nodes[0].Keys()
	redistest.Must(t, rig.Nodes[0].Client.Save(t.Context()).Err())
	rig.Nodes[0].Kill()
	p.AwaitState(0, "ejected")
	var misses int64
	for i, c := 0, p.Dial(); i < 300; i++ {
		switch got := c.Do("SET", proxytest.Key(i), "new", "GET"); got {
		case "$-1\r\n":
			misses++
		case proxytest.Bulk(proxytest.Key(i)):
		default:
			t.Fatalf("%s: %q", proxytest.Key(i), got)
		}
	}
	if misses != lost {
		t.Errorf("%d misses, for %d keys of the ejected node", misses, lost)
	}
	loseDirectory(t, rig, p)
	rig.Nodes[0].Restart()
	redistest.Eventually(t, "the node to have its share again", func() bool { return p.Pool().Status(t.Context()).Nodes[0].Groups > 21_000 })
	for i, c := 0, p.Dial(); i < 300; i++ {
		c.Want("GET "+proxytest.Key(i), proxytest.Bulk("new"))
	}
}

func TestAFullNodeCanBeDrainedAndItsDirectoryLost(t *testing.T) {
	proxytest.GroupedRunOnly(t)
	t.Parallel()
	rig := proxytest.NewGrouped(t, 3)
	p := rig.Start()
	p.Fill(0, 600)
	redistest.Must(t, rig.Nodes[0].Client.ConfigSet(t.Context(), "maxmemory", "1").Err())
	redistest.Must(t, p.Move(rig.KeyOn(0), 1))
	loseDirectory(t, rig, p)
	p.Verify(0, 600)
	_, err := p.Drain(0, mover.MoveOptions{})
	redistest.Must(t, err)
	p.Verify(0, 600)
	p.Fill(600, 900)
}

func TestARingIsAdoptedIntoGroupsWithNoKeyMoved(t *testing.T) {
	t.Parallel()
	for _, ring := range []string{"ketama fnv1a_64", "modula crc32"} {
		t.Run(ring, func(t *testing.T) {
			t.Parallel()
			rig := proxytest.NewGrouped(t, 3)
			rig.Config.Servers[1].Weight = 2
			rig.Config.Distribution, rig.Config.Hash, _ = strings.Cut(ring, " ")
			old := rig.Start()
			old.Fill(0, 3000)
			old.Dial().Want("MSET {t}a 1 {t}b 2", "+OK")
			rig.Config.Distribution, rig.Config.AdoptFrom = "", rig.Config.Distribution
			p := rig.Start()
			old.Close()
			load := startCounters(t, p)
			p.Must(func(m *mover.Mover) error {
				_, err := m.Adopt(t.Context(), false, proxytest.Quiet)
				return err
			})
			load.awaitMore()
			load.stop()
			if p.Verify(0, 3000); p.Pool().Counters().Moved+p.Pool().Counters().Misses != 0 || p.Overrides() != 0 {
				t.Errorf("%+v", p.Pool().Counters())
			}
			requireSound(t, p)
			p.Close()
			rig.Config.AdoptFrom, rig.Config.Hash = "", ""
			rig.Directory.Restart()
			before := rig.Counts()
			p = rig.Start()
			if p.Verify(0, 3000); !slices.Equal(before, rig.Counts()) {
				t.Errorf("the nodes have %v keys, and had %v", rig.Counts(), before)
			}
			_, err := p.Rebalance(mover.MoveOptions{})
			counts := rig.Counts()
			if redistest.Must(t, err); spread([]int64{counts[0], counts[1] / 2, counts[2]}) > 1 {
				t.Errorf("the nodes have %v keys", counts)
			}
			p.Dial().Want("SUNIONSTORE a b c d", ":0")
			p.Dial().Want("MGET {t}a {t}b", "*2\r\n$1\r\n1\r\n$1\r\n2")
			p.Verify(0, 3000)
		})
	}
}

func TestALivePoolIsRegroupedWithNoMissThroughAnInterruptionAndALostDirectory(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	rig.Config.UnitBits = 64
	a, b := rig.Start(), rig.Start()
	a.Fill(0, 9000)
	dry, err := a.Regroup(mover.RegroupOptions{Options: mover.HomingOptions{DryRun: true}})
	if redistest.Must(t, err); dry.Moved < 5700 || dry.Moved > 6300 || a.Pool().Counters().Moved != 0 || a.Pool().Status(t.Context()).Groups != nil {
		t.Fatalf("a dry run: %+v", dry)
	}
	ctx, interrupt := context.WithCancel(t.Context())
	err = a.Pool().Operate(func(m *mover.Mover) error {
		_, err := m.Regroup(ctx, mover.RegroupOptions{}, func(string, int64, int64) { interrupt() })
		return err
	})
	if groups := b.Pool().Status(t.Context()).Groups; err == nil || groups == nil || !groups.Planned {
		t.Fatalf("an interrupted regroup: %v, %+v", err, groups)
	}
	loseDirectory(t, rig, a, b)
	first := a.Pool().Counters().Moved
	rest, err := a.Regroup(mover.RegroupOptions{Options: mover.HomingOptions{DryRun: true}})
	if redistest.Must(t, err); first == 0 || first+rest.Moved != dry.Moved {
		t.Errorf("%d keys moved and %d are left, of %d", first, rest.Moved, dry.Moved)
	}
	displace(t, rig, a, 30)
	load := startCounters(t, a, b)
	report, err := b.Regroup(mover.RegroupOptions{})
	redistest.Must(t, err)
	load.awaitMore()
	if report.Overrides < 30 || report.Overrides > 40 || a.Overrides() != report.Overrides {
		t.Errorf("%+v", report)
	}
	redistest.Eventually(t, "the entries to be freed", func() bool { return rig.Directory.Keys() < 15 })
	rig.Config.UnitBits = 16
	c := rig.Start()
	loseDirectory(t, rig, a, b, c)
	load.stop()
	for _, p := range []*proxytest.Proxy{a, b, c} {
		p.Verify(0, 9000)
		p.Close()
	}
	rig.Config.UnitBits = 64 // a config that nobody changed
	rig.Directory.Restart()
	p := rig.Start()
	if p.Verify(0, 9000); p.Overrides() != report.Overrides {
		t.Errorf("%d overrides are left of %d", p.Overrides(), report.Overrides)
	}
	requireSound(t, p)
}

func TestARegroupKeepsAKeyThatIsPutOffThePlanBehindItsWalk(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.UnitBits = 64
	operator, gate := rig.StartGated(mover.Walked)
	p := rig.Start()
	p.Fill(0, 100)
	done := make(chan error)
	go func() {
		_, err := operator.Regroup(mover.RegroupOptions{})
		done <- err
	}()
	gate.Await()
	displace(t, rig, p, 3)
	// New keys of a node that refuses them are claimed elsewhere.
	redistest.Must(t, rig.Nodes[0].Client.ConfigSet(t.Context(), "min-replicas-to-write", "1").Err())
	p.AwaitState(0, "refusing")
	p.Fill(100, 140)
	redistest.Must(t, rig.Nodes[0].Client.ConfigSet(t.Context(), "min-replicas-to-write", "0").Err())
	gate.Open()
	redistest.Must(t, <-done)
	if p.Verify(0, 140); p.Overrides() < 10 {
		t.Errorf("only %d overrides", p.Overrides())
	}
	requireSound(t, p)
}

func TestARegroupThatWouldLeaveTooManyOverridesChangesNothingAndCanBeCancelled(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.UnitBits, rig.Config.MaxOverrides = 64, 3
	p := rig.Start()
	p.Fill(0, 40)
	displace(t, rig, p, 40)
	if _, err := p.Regroup(mover.RegroupOptions{}); !errors.Is(err, mover.ErrOverrideLimit) || p.Pool().View().Table != nil {
		t.Fatalf("got %v", err)
	}
	_, err := p.Regroup(mover.RegroupOptions{Cancel: true})
	if redistest.Must(t, err); p.Pool().Status(t.Context()).Groups != nil {
		t.Error("the plan is still there")
	}
	p.Verify(0, 40)
	report, err := p.Regroup(mover.RegroupOptions{Bits: 18, Options: mover.HomingOptions{Pinned: true}})
	if redistest.Must(t, err); report.Bits != 18 || p.Overrides() > 1 {
		t.Errorf("%+v", report)
	}
	p.Verify(0, 40)
}

func TestUnitBitsCanBeChangedEitherWayByARebuild(t *testing.T) {
	proxytest.GroupedRunOnly(t)
	t.Parallel()
	rig := proxytest.NewGrouped(t, 3)
	for i, bits := range []int{16, 64, 17, 24} {
		rig.Config.UnitBits = bits
		rig.Directory.Restart()
		p := rig.Start()
		p.Fill(500*i, 500*(i+1))
		displace(t, rig, p, 5)
		p.Verify(0, 500*(i+1))
		if grouped := p.Pool().View().Table != nil; grouped != (bits <= 20) || spread(rig.Counts()) > 200 {
			t.Errorf("%d bits: grouped is %v, and the nodes have %v keys", bits, grouped, rig.Counts())
		}
		requireSound(t, p)
		p.Close()
	}
}
