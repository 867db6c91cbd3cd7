package mover_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

// eagerRig is a pool that serves before its rebuilds have scanned anything.
func eagerRig(t *testing.T, nodes int, args ...string) *proxytest.Rig {
	t.Helper()
	t.Parallel()
	rig := proxytest.New(t, nodes, args...)
	rig.Options.Tuning.ServeAtOnce = true
	rig.Config.Timeout = 400 * time.Millisecond
	return rig
}

// launchCold returns a client of a new proxy, which has no cache to go by.
func launchCold(rig *proxytest.Rig) *proxytest.Conn {
	p := rig.Launch()
	p.AwaitServing()
	return p.Dial()
}

func place(t *testing.T, p *proxytest.Proxy, node int, keys ...string) {
	t.Helper()
	c := p.Dial()
	for _, key := range keys {
		c.Want("SET "+key+" v", "+OK")
		redistest.Must(t, p.Move(key, node))
	}
	for _, key := range keys {
		c.Want("GET "+key, valueV) // so that it is cached
	}
}

var valueV = proxytest.Bulk("v")

// endRebuild lets the scan run, and checks its outcome.
func endRebuild(t *testing.T, rig *proxytest.Rig, p *proxytest.Proxy) {
	t.Helper()
	rig.ReleaseScan()
	p.AwaitReady()
	wantSound(t, p)
}

// releaseIfGrouped lets the scan run, which in a grouped pool is what merges the keys of an interrupted move.
func releaseIfGrouped(rig *proxytest.Rig) {
	if proxytest.Grouped() {
		rig.ReleaseScan()
	}
}

func TestThePoolIsServedBeforeItsRebuildHasScannedAKey(t *testing.T) {
	proxytest.PerKeyOnly(t, "scan of a node whose seal is whole")
	rig := eagerRig(t, 3)
	p := rig.Start()
	p.Fill(0, 300)
	place(t, p, 0, "a", "{t}1", "{u}1")
	place(t, p, 1, "b")
	rig.LoseDirectory(p)
	warm, cold := p.Dial(), launchCold(rig)

	for i := range 150 {
		cold.Await("GET "+proxytest.Key(i), proxytest.Bulk(proxytest.Key(i)))
	}
	p.Verify(0, 300)
	cold.Want("GET none", "$-1")
	cold.Want("MGET a none {none}1", "*3\r\n"+valueV+"$-1\r\n$-1")
	cold.Want("SET new 1", "+OK")
	warm.Want("INCR new", ":2")
	cold.Await("RENAME a b", "+OK")
	warm.Want("DBSIZE", ":304")

	// A tag is found by a key that it has, or in the old cache. Otherwise a write could split it.
	cold.Want("GET {t}2", "$-1")
	cold.Want("SET {t}2 v", "-LOADING the directory is being rebuilt, and has yet to find the other keys of this hash tag")
	cold.Want("APPEND {t}1 w", ":2")
	cold.Want("SET {t}2 v", "+OK")
	warm.Want("SET {u}2 v", "+OK")
	status := p.Pool().Status(t.Context())
	if status.State != pool.Degraded || !status.Ready || status.Rebuild == nil || status.Entries > 310 {
		t.Errorf("status: %+v", status)
	}

	endRebuild(t, rig, p)
	cold.Await("SET {none}1 v", "+OK")
	for _, key := range []string{"{t}1", "{t}2", "{u}1", "{u}2"} {
		if got := rig.Holders(key); !slices.Equal(got, []int{0}) {
			t.Errorf("%s is on %v", key, got)
		}
	}
	if status := p.Pool().Status(t.Context()); status.State != pool.Serving || status.Rebuild != nil {
		t.Errorf("status: %+v", status)
	}
}

func TestAPoolOfGroupsIsServedBeforeTheScan(t *testing.T) {
	rig := eagerRig(t, 3)
	rig.Config.UnitBits = 21
	p := rig.Start()
	p.Fill(0, 3000)
	rig.LoseDirectory(p)
	launchCold(rig).Await("SET key:7 key:7", "+OK")
	p.Verify(0, 3000)
	endRebuild(t, rig, p)
}

func TestClientsLoseNothingToTheScan(t *testing.T) {
	rig := eagerRig(t, 3)
	rig.Config.Timeout = 0
	p := rig.Start()
	const keys = 6000
	p.Fill(0, keys)
	rig.LoseDirectory(p)
	c := launchCold(rig)
	rig.ReleaseScan()
	done := 0
	for ; done < 50 || p.Pool().Problem() != nil && done < keys/2; done++ {
		c.Want(fmt.Sprintf("RENAME %s %s", proxytest.Key(done), proxytest.Key(keys-1-done)), "+OK")
	}
	endRebuild(t, rig, p)
	p.Verify(done, keys-done)
	for i := range done {
		c.Want("MGET "+proxytest.Key(i)+" "+proxytest.Key(keys-1-i), "*2\r\n$-1\r\n"+proxytest.Bulk(proxytest.Key(i)))
	}
}

func TestARebuildServesTheOtherNodesWhileOneIsDown(t *testing.T) {
	proxytest.PerKeyOnly(t, "search of the nodes for a key")
	t.Parallel()
	for name, fault := range map[string]struct{ start, end func(*redistest.Server) }{
		"killed": {(*redistest.Server).Kill, (*redistest.Server).Restart},
		"paused": {(*redistest.Server).Pause, (*redistest.Server).Resume},
	} {
		t.Run(name, func(t *testing.T) {
			rig := eagerRig(t, 4)
			rig.Options.Tuning.ServeAtOnce = false
			p := rig.Start()
			place(t, p, 0, "a", "{t}1")
			place(t, p, 1, "b")
			place(t, p, 3, "there", "{there}1")
			redistest.Must(t, rig.Nodes[3].Client.Save(t.Context()).Err())
			fault.start(rig.Nodes[3])
			rig.Directory.Restart()
			p.AwaitServing()

			for _, c := range []*proxytest.Conn{p.Dial(), launchCold(rig)} {
				c.Await("GET a", valueV)
				c.Await("SET {t}2 v", "+OK")
				for _, command := range []string{"GET there", "GET {there}1", "SET there w", "GET none", "SET new v"} {
					c.Await(command, "-ERR cannot reach node n3, which may have the key")
				}
			}
			c := p.Dial()
			c.Await("RENAME a b", "+OK")
			if r := p.Pool().Status(t.Context()).Rebuild; r == nil || !slices.Equal(r.Missing, []string{"n3"}) {
				t.Errorf("the rebuild is shown as %+v", r)
			}

			fault.end(rig.Nodes[3])
			p.AwaitReady()
			c.Await("MGET there {there}1 a new", "*4\r\n"+valueV+valueV+"$-1\r\n$-1")
			wantSound(t, p)
		})
	}
}

func TestARebuildEndsWithoutANodeThatIsEjectedOrDropped(t *testing.T) {
	t.Parallel()
	for _, eject := range []bool{true, false} {
		t.Run(fmt.Sprint("eject ", eject), func(t *testing.T) {
			rig := eagerRig(t, 3)
			rig.Config.AutoEjectHosts = eject
			rig.Config.ServerFailureLimit = 2
			p := rig.Start()
			place(t, p, 0, "a")
			place(t, p, 2, "there")
			rig.Nodes[2].Kill()
			rig.Directory.Restart()
			p.AwaitServing()
			if !eject {
				must(p.Drain(2, mover.MoveOptions{Force: true}))
			}
			p.AwaitReady()
			p.Dial().Await("GET there", "$") // in a grouped pool, once its group has another node
			p.Dial().Want("MGET a there", "*2\r\n"+valueV+"$-1")
		})
	}
}

func TestAnInterruptedMoveIsMergedBeforeItsKeyIsServed(t *testing.T) {
	t.Parallel()
	for _, step := range []mover.Step{mover.Quiet, mover.Copied, mover.Committed, mover.Deleted} {
		t.Run(string(step), func(t *testing.T) {
			rig := eagerRig(t, 2)
			p := rig.Start()
			place(t, p, 0, "k", "other", "{t}1")
			stopped, gate := rig.StartGated(step)
			go func() { _ = stopped.Move("k", 1) }()
			gate.Await()
			rig.LoseDirectory(p)

			c := p.Dial()
			c.Want("SET {t}1 w", "+OK") // the rest of its node is not held up
			releaseIfGrouped(rig)
			c.Await("GETDEL k", valueV)
			if holders := rig.Holders("k"); len(holders) > 0 {
				t.Errorf("a copy is left on %v", holders)
			}
			gate.Open()
			rig.LoseDirectory(p)
			releaseIfGrouped(rig)
			c.Await("GET k", "$-1")
			endRebuild(t, rig, p)
		})
	}
}

func TestAStrayThatARestartBringsBackIsNeitherServedNorMerged(t *testing.T) {
	rig := eagerRig(t, 2)
	p := rig.Start()
	place(t, p, 0, "changed", "stays", "{t}kept", "{t}deleted", "{own}1")
	redistest.Must(t, rig.Nodes[0].Client.Save(t.Context()).Err())
	place(t, p, 1, "changed", "{t}kept")
	c := p.Dial()
	c.Want("SET changed new", "+OK")
	c.Want("DEL {t}deleted", ":1")
	p.Close()
	rig.Nodes[0].Restart()
	rig.LoseDirectory()

	p = rig.Launch()
	p.AwaitServing()
	c = p.Dial()
	c.Await("GET changed", proxytest.Bulk("new"))
	c.Await("GET stays", valueV)
	if proxytest.Grouped() { // the other node's seal says where both are
		c.Want("MGET {t}deleted {own}1", "*2\r\n$-1\r\n"+valueV)
	} else {
		c.Want("GET {t}deleted", "-LOADING")
		c.Want("GET {own}1", "-LOADING")
	}
	rig.ReleaseScan()
	p.AwaitReady()
	c.Want("MGET changed {t}kept {t}deleted {own}1", "*4\r\n"+proxytest.Bulk("new")+valueV+"$-1\r\n"+valueV)
	if found := p.Check(false).Counts; found[mover.Aside] != 1 || found[mover.Kept] != 1 {
		t.Errorf("check finds %v", found)
	}
}

func TestARestartDuringTheRebuildStartsItAgain(t *testing.T) {
	proxytest.PerKeyOnly(t, "scan of a node whose seal is whole")
	rig := eagerRig(t, 2)
	p := rig.Start()
	place(t, p, 0, "k")
	redistest.Must(t, rig.Nodes[0].Client.Save(t.Context()).Err())
	place(t, p, 1, "k")
	p.Dial().Want("SET k new", "+OK")
	rig.LoseDirectory(p)
	rig.Nodes[0].Restart()
	c := launchCold(rig)
	rig.ReleaseScan()
	rig.AwaitLog("the rebuild starts again")
	p.AwaitReady()
	c.Await("GET k", proxytest.Bulk("new"))
}

func TestACacheThatMissedAMoveIsNotInherited(t *testing.T) {
	rig := eagerRig(t, 2)
	rig.Options.Tuning.Patience = 100 * time.Millisecond
	p := rig.Start()
	behind, link := startRelayed(t, rig)
	place(t, behind, 0, "k", "{t}1")
	link.Cut()
	redistest.Must(t, p.Move("k", 1))
	redistest.Must(t, p.Move("{t}1", 1))
	rig.LoseDirectory(p)
	link.Heal()
	behind.AwaitServing()
	for _, key := range []string{"k", "{t}1"} {
		redistest.Eventually(t, key+" to be served", func() bool {
			got := behind.Dial().Do("GET", key)
			if got != valueV && !strings.HasPrefix(got, "-") {
				t.Fatalf("GET %s: %q", key, got)
			}
			return got == valueV
		})
	}
	endRebuild(t, rig, p)
}

func TestAConflictIsNotServedWhileOneOfItsNodesIsDown(t *testing.T) {
	proxytest.PerKeyOnly(t, "scan of a node whose seal is whole")
	rig := eagerRig(t, 3)
	p := rig.Start()
	place(t, p, 0, "k")
	place(t, p, 2, "other")
	redistest.Must(t, rig.Nodes[1].Client.Set(t.Context(), "k", "planted", 0).Err())
	rig.LoseDirectory(p)
	endRebuild := func() {
		rig.ReleaseScan()
		p.AwaitReady()
	}
	endRebuild()
	c := p.Dial()
	c.Want("GET k", "-ERR the key has different values")

	rig.Nodes[1].Pause()
	rig.LoseDirectory(p)
	c.Await("GET other", valueV)
	c.Await("GET k", "-ERR cannot reach node n1")
	rig.Nodes[1].Resume()
	c.Await("GET k", "-ERR the key has different values")
	endRebuild()

	p.Must(func(m *mover.Mover) error { return m.Resolve(t.Context(), "k", "n0") })
	must(p.Sweep())
	rig.Nodes[1].Pause()
	rig.LoseDirectory(p)
	c.Await("GET k", valueV)
}

func TestNewTagsWaitOnlyForTheOldOnesToBeFound(t *testing.T) {
	proxytest.PerKeyOnly(t, "scan for tags")
	rig := eagerRig(t, 2)
	var recorded atomic.Int32
	resume := make(chan struct{})
	release := sync.OnceFunc(func() { close(resume) })
	rig.Options.Tuning.OnStep = func(step mover.Step) {
		if step == mover.Scanned && recorded.Add(1) == 2 { // the one tag, and then the first plain keys
			<-resume
		}
	}
	p := rig.Start()
	defer release()
	p.Fill(0, 500)
	place(t, p, 1, "{old}1")
	rig.LoseDirectory(p)
	c := launchCold(rig)
	rig.ReleaseScan()
	c.Await("SET {new}1 v", "+OK")
	c.Want("SET {old}2 v", "+OK")
	if p.Pool().Problem() == nil || !slices.Equal(rig.Holders("{old}2"), []int{1}) {
		t.Errorf("the rebuild has ended, or the tag is on %v", rig.Holders("{old}2"))
	}
	release()
	endRebuild(t, rig, p)
}

func TestAMoveStaysInBothSealsWhileItsSourceHasTheOriginals(t *testing.T) {
	rig := eagerRig(t, 2)
	source := rig.Relay(0)
	p := rig.Start()
	place(t, p, 0, "k")
	stopped, gate := rig.StartGated(mover.Committed)
	moved := make(chan error)
	go func() { moved <- stopped.Move("k", 1) }()
	gate.Await()
	source.Cut()
	gate.Open()
	wantError(t, <-moved, "n0")
	rig.LoseDirectory(p)
	c := p.Dial()
	c.Await("DEL k", "-ERR cannot reach node n0") // or its original would come back after another loss
	source.Heal()
	releaseIfGrouped(rig)
	c.Await("GETDEL k", valueV)
	rig.LoseDirectory(p)
	releaseIfGrouped(rig)
	c.Await("GET k", "$-1")
	endRebuild(t, rig, p)
}

func TestARebuildEndsWhateverBefallsTheNodesOfAnInterruptedMove(t *testing.T) {
	t.Parallel()
	for _, step := range []mover.Step{mover.Quiet, mover.Copied} {
		t.Run("a full destination, once "+string(step), func(t *testing.T) {
			rig := eagerRig(t, 2)
			p := rig.Start()
			place(t, p, 0, "k")
			stopped, gate := rig.StartGated(step)
			go func() { _ = stopped.Move("k", 1) }()
			gate.Await()
			redistest.Must(t, rig.Nodes[1].Client.ConfigSet(t.Context(), "maxmemory", "1").Err())
			rig.LoseDirectory(p)
			gate.Open()
			endRebuild(t, rig, p)
			p.Dial().Want("GET k", valueV)
		})
	}
	t.Run("a source that restarts once it is scanned", func(t *testing.T) {
		rig := eagerRig(t, 3)
		destination := rig.Relay(1)
		p := rig.Start()
		place(t, p, 0, "k")
		stopped, gate := rig.StartGated(mover.Copied)
		go func() { _ = stopped.Move("k", 1) }()
		gate.Await()
		destination.Cut()
		rig.LoseDirectory(p)
		gate.Open()
		rig.ReleaseScan()
		redistest.Eventually(t, "the source to be scanned", func() bool { return p.Pool().View().Nodes[0].Rebuild.Stage == store.Scanned || proxytest.Grouped() })
		redistest.Must(t, rig.Nodes[0].Client.Save(t.Context()).Err())
		rig.Nodes[0].Restart()
		destination.Heal()
		p.AwaitReady()
		p.Dial().Await("GET k", valueV)
	})
}

func TestANodeThatIsPausedForWritesDoesNotHoldUpTheTakeover(t *testing.T) {
	rig := eagerRig(t, 3)
	p := rig.Start()
	place(t, p, 0, "a")
	redistest.Must(t, rig.Nodes[2].Client.Do(t.Context(), "CLIENT", "PAUSE", "600000", "WRITE").Err())
	rig.LoseDirectory(p)
	p.Dial().Await("GET a", valueV)
	redistest.Must(t, rig.Nodes[2].Client.Do(t.Context(), "CLIENT", "UNPAUSE").Err())
	endRebuild(t, rig, p)
}

func TestANodeThatMissedItsNewSealLetsNoProxyOfTheLostGenerationIn(t *testing.T) {
	rig := eagerRig(t, 2)
	p := rig.Start()
	directory := redistest.NewRelay(t, rig.Directory.Addr)
	rig.Config.Directory = "redis://" + directory.Addr
	old, other := rig.StartBehind(1)
	place(t, old, 0, "k")
	directory.Cut()
	other.Cut()
	demand := func(replicas string) {
		redistest.Must(t, rig.Nodes[0].Client.ConfigSet(t.Context(), "min-replicas-to-write", replicas).Err())
	}
	demand("1")
	rig.LoseDirectory(p)
	p.Dial().Await("GET k", valueV)
	demand("0")
	v := old.Pool().View()
	_, err := old.Pool().Connect(v, v.Nodes[0].Link)
	if !proxytest.Grouped() {
		wantError(t, err, "the directory is unavailable")
	} else if err == nil {
		t.Error("it was let in")
	}
}

func TestScanWaitsWhileARebuildMayMergeKeys(t *testing.T) {
	rig := eagerRig(t, 2)
	p := rig.Start()
	place(t, p, 1, "k")
	rig.LoseDirectory(p)
	c := p.Dial()
	c.Want("SCAN 0", "*2\r\n$1\r\n0\r\n*1\r\n$1\r\nk")
	redistest.Must(t, rig.Nodes[1].Client.Save(t.Context()).Err())
	rig.Nodes[1].Restart()
	rig.LoseDirectory(p)
	c.Want("SCAN 0", "-LOADING")
}

func TestAPoolWithOnlyDoubtfulAndMissingNodesIsDown(t *testing.T) {
	rig := eagerRig(t, 2)
	p := rig.Start()
	place(t, p, 0, "k")
	p.Close()
	redistest.Must(t, rig.Nodes[0].Client.Save(t.Context()).Err())
	rig.Nodes[0].Restart()
	rig.Nodes[1].Kill()
	rig.LoseDirectory()
	c := launchCold(rig)
	c.Await("GET k", "-ERR cannot reach node n1")
	c.Want("PING", "-LOADING the directory is being rebuilt, and waits for node n1")
}

func TestTheScanCarriesOnWhenANodeClosesItsConnection(t *testing.T) {
	proxytest.PerKeyOnly(t, "scan of a node whose seal is whole")
	rig := eagerRig(t, 1)
	rig.Config.HashTag = ""
	rig.Config.CacheKeys = 3000 // so that the scan runs no more than a few pages ahead of its entries
	p, gate := rig.StartGated(mover.Scanned)
	const keys = 8000
	p.Fill(0, keys)
	rig.LoseDirectory(p)
	rig.ReleaseScan()
	gate.Await()
	redistest.Must(t, rig.Nodes[0].Client.Do(t.Context(), "CLIENT", "KILL", "TYPE", "normal").Err())
	gate.Open()
	p.AwaitReady()
	if got := entries(t, rig); got != fmt.Sprint(keys) || strings.Contains(rig.Log(), "the rebuild cannot go on") {
		t.Errorf("%s entries, or the scan started again", got)
	}
}
