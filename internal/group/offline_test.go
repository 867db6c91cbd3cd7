package group_test

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

// withStranger returns a proxy that has never reached the directory, one that does, and the relay that is cut between the first and the directory.
func withStranger(t *testing.T, rig *proxytest.Rig) (stranger, operator *proxytest.Proxy, relay *redistest.Relay) {
	t.Helper()
	relay = redistest.NewRelay(t, rig.Directory.Addr)
	rig.Config.Directory = "redis://" + relay.Addr
	first := rig.Start()
	first.Fill(0, 100)
	first.Close()
	relay.Cut()
	stranger = rig.Launch()
	stranger.Verify(0, 100)
	rig.Config.Directory = rig.Directory.URL()
	return stranger, rig.Start(), relay
}

func TestAProxyThatTheDirectoryNeverSawIsShutOutOfANodeThatIsDropped(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 3)
	stranger, operator, _ := withStranger(t, rig)
	key, c := rig.KeyOn(0), stranger.Dial()
	c.Want("GET "+key, proxytest.Bulk(key))
	_, err := operator.Drain(0, mover.MoveOptions{Force: true})
	redistest.Must(t, err)
	if c.Do("SET", key, "new") == "+OK\r\n" {
		operator.Dial().Want("GET "+key, proxytest.Bulk("new"))
	}
	if got := rig.Nodes[0].Client.Get(t.Context(), key).Val(); got != key {
		t.Errorf("the dropped node has %q", got)
	}
}

func TestTheGroupsOfANodeThatHasLeftAreNotTakenForThoseOfOneWithoutASeal(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 4)
	rig.Config.Timeout = 300 * time.Millisecond
	operator, gate := rig.StartGated(mover.Marked)
	operator.Fill(0, 200)
	kept := rig.KeyOn(2)
	go func() { _, _ = operator.Drain(0, mover.MoveOptions{Force: true}) }()
	gate.Await() // the first of its groups are about to be placed
	rig.Directory.Kill()
	redistest.Must(t, rig.Nodes[1].Client.FunctionDelete(t.Context(), "ideaproxy_seal_0_barrier").Err())
	c := rig.Launch().Dial()
	c.Await("GET "+kept, proxytest.Bulk(kept))
	c.Want("SET "+rig.KeyOn(0)+" stranded", "-LOADING")
}

func TestALargeKeyIsNotReadFromAFullSourceThatItHasLeft(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 3)
	rig.Options.Tuning.PieceBytes, rig.Options.Tuning.Patience = 100, 200*time.Millisecond
	relay := redistest.NewRelay(t, rig.Directory.Addr)
	rig.Config.Directory = "redis://" + relay.Addr
	cutOff := rig.Start()
	c := cutOff.Dial()
	c.Want("SETRANGE large 1000 x", ":1001")
	from := holder(t, rig, "large")
	redistest.Must(t, rig.Nodes[from].Client.ConfigSet(t.Context(), "maxmemory", "1").Err())
	rig.Config.Directory = rig.Directory.URL()
	operator, gate := rig.StartGated(mover.Copied)
	var moving sync.WaitGroup
	moving.Go(func() {
		if err := operator.Move("large", (from+1)%3); err != nil {
			t.Error(err)
		}
	})
	gate.Await()
	c.Want("STRLEN large", ":1001")
	relay.Cut()
	gate.Open()
	moving.Wait()
	other := cutOff.Dial()
	for i := range 30 { // until it has caught up with each node
		other.Await(fmt.Sprint("GET absent", i), "$-1")
	}
	c.Send("STRLEN", "large")
	c.Flush()
	other.Want("PING", "+PONG")
	relay.Heal()
	c.Expect(":1001")
}

func TestFullNodesThatHaveLostTheirHoldingsKeepTheirOverrides(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 2)
	p := rig.Start()
	c, keys := p.Dial(), groupmates(3)
	for _, key := range keys {
		c.Want("SET "+key+" v", "+OK")
	}
	redistest.Must(t, p.Move(keys[0], 1-holder(t, rig, keys[0])))
	for _, n := range rig.Nodes {
		redistest.Must(t, n.Client.FunctionDelete(t.Context(), "ideaproxy_seal_0_barrier").Err())
		redistest.Must(t, n.Client.ConfigSet(t.Context(), "maxmemory", "1").Err())
	}
	loseDirectory(t, rig, p)
	for _, key := range keys {
		c.Await("GET "+key, proxytest.Bulk("v"))
	}
}

func TestAProxyThatTheDirectoryNeverSawIsFencedAndCatchesUpFromTheSeals(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 3)
	stranger, operator, relay := withStranger(t, rig)
	to := (holder(t, rig, "key:1") + 1) % 3
	redistest.Must(t, operator.Move("key:1", to))
	stranger.Dial().Await("SET key:1 new", "+OK")
	if got := rig.Nodes[to].Client.Get(t.Context(), "key:1").Val(); got != "new" || holder(t, rig, "key:1") != to {
		t.Errorf("node %d has %q", to, got)
	}
	relay.Heal()
	stranger.AwaitReady()
	displace(t, rig, stranger, 1)
	requireSound(t, operator)
}

func TestAKeyThatAReleaseWithoutSealsHasWrittenElsewhereIsNotHidden(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 2)
	p := rig.Start()
	p.Fill(0, 10)
	p.Close()
	rig.Directory.Restart()
	// Such a release makes a directory of format 1, and places keys by itself.
	seed := store.Topology{{Name: "n1", Addr: rig.Nodes[1].Addr, Weight: 1, State: store.Active}}
	s, err := store.Open(t.Context(), rig.Directory.Client, store.Options{Pool: "alpha", Naming: store.Naming{HashTag: "{}", Bits: 16}, Seed: seed})
	redistest.Must(t, err)
	lease, err := s.Acquire(t.Context(), "older", time.Millisecond)
	redistest.Must(t, err)
	_, err = lease.Apply(t.Context(), store.Update{Ready: true})
	redistest.Must(t, err)
	key := rig.KeyOn(0)
	redistest.Must(t, rig.Nodes[1].Client.Set(t.Context(), key, "later", 0).Err())
	rig.Start().Dial().Want("GET "+key, "-ERR the key has different values")
}

func TestAnotherLiveDirectoryAtTheAddressIsReplacedWhileThePoolServes(t *testing.T) {
	t.Parallel()
	rig := proxytest.NewGrouped(t, 2)
	relay, second := redistest.NewRelay(t, rig.Directory.Addr), redistest.Start(t)
	rig.Config.Directory = "redis://" + relay.Addr
	p := rig.Start()
	load := startCounters(t, p)
	for _, directory := range []*redistest.Server{second, rig.Directory} { // the first still has its generation, whole
		lost := p.Pool().View().Generation
		relay.Cut()
		relay.Repoint(directory.Addr)
		relay.Heal()
		awaitGeneration(t, lost, p)
		load.awaitMore()
	}
}
