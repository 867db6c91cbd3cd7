package mover_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

var durable = []string{"--appendonly", "yes", "--appendfsync", "always"}

func nodeRecord(rig *proxytest.Rig, i int) store.Node {
	return store.Node{Name: proxytest.Name(i), Addr: rig.Nodes[i].Addr, Weight: 1}
}

// startRelayed starts a proxy that reaches the directory through a relay.
func startRelayed(t *testing.T, rig *proxytest.Rig) (*proxytest.Proxy, *redistest.Relay) {
	relay := redistest.NewRelay(t, rig.Directory.Addr)
	rig.Config.Directory = "redis://" + relay.Addr
	defer func() { rig.Config.Directory = rig.Directory.URL() }()
	return rig.Start(), relay
}

func entries(t *testing.T, rig *proxytest.Rig) string {
	return rig.Directory.Client.HGet(t.Context(), "ideaproxy:{alpha}:meta", "entries").Val()
}

func TestRaceAWriteThatTimedOutCannotLandOnANewerOne(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	relay := rig.Relay(0)
	rig.Config.Timeout, rig.Options.Threads = 300*time.Millisecond, 1
	c := rig.Start().Dial()
	c.Await("SET k first", "+OK")
	connections := func() string { return rig.Nodes[0].Client.ClientList(t.Context()).Val() }
	var old string
	for line := range strings.Lines(connections()) {
		if strings.Contains(line, "/data/") {
			old = strings.Fields(line)[0] + " "
		}
	}
	relay.HoldOpen()
	c.Want("SET k late", "-ERR node n0 did not answer")
	c.Await("SET k newer", "+OK")
	if strings.Contains(connections(), old) {
		t.Error("the abandoned connection is still open at the node")
	}
	relay.Heal()
	c.Await("GET k", proxytest.Bulk("newer"))
}

func TestRaceABarrierWaitsForACommandInFlight(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	relay := rig.Relay(0)
	rig.Options.Tuning.Patience = time.Minute
	p := rig.Start()
	c := p.Dial()
	c.Want("INCR n", ":1")
	operator := rig.Start()
	operator.Add()
	// Only connections open now are held, and the mover has yet to make its own.
	direct := proxytest.Dial(t, rig.Nodes[0].Addr)
	for line := range strings.Lines(direct.Do("CLIENT", "LIST")) {
		if strings.Contains(line, "/control/") {
			direct.Want("CLIENT KILL ID "+strings.TrimPrefix(strings.Fields(line)[0], "id="), ":")
		}
	}
	relay.HoldOpen()
	c.SendRaw("INCR n\r\n")
	drained := operator.StartDrain(0)
	redistest.Eventually(t, "the mark", func() bool { return must(p.Pool().Locate(t.Context(), "n")).State != "placed" })
	relay.Heal()
	c.Expect(":2")
	if err := drained(); err != nil {
		t.Fatal(err)
	}
	c.Want("INCR n", ":3")
}

func TestRaceALookUpAnsweredBeforeAMoveIsNotUsedAfterIt(t *testing.T) {
	proxytest.PerKeyOnly(t, "look-ups")
	t.Parallel()
	rig := proxytest.New(t, 1)
	rig.Options.Tuning.Patience, rig.Config.Timeout = 200*time.Millisecond, time.Minute
	p := rig.Start()
	p.Dial().Want("MSET a old b old", "+OK")
	p.Add()
	late, relay := startRelayed(t, rig)
	c := late.Dial()
	// A new key in the same batch shows when the directory has answered. If the
	// proxy had no idle connection to it, the question was never put: try again.
	for try := 0; ; try++ {
		before := entries(t, rig)
		relay.HoldReplies()
		c.SendRaw(fmt.Sprintf("EXISTS a b\r\nSET fresh%d v\r\n", try))
		start := time.Now()
		redistest.Eventually(t, "the directory to answer", func() bool { return entries(t, rig) != before || time.Since(start) > 2*time.Second })
		if entries(t, rig) != before {
			break
		}
		relay.Heal()
		c.Expect(":2")
		c.Expect("+OK")
		c.Want(fmt.Sprint("DEL fresh", try), ":1")
	}
	if report := must(p.Rebalance(mover.MoveOptions{})); report.Moved != 1 {
		t.Fatalf("%+v", report)
	}
	relay.Heal()
	c.Expect(":2")
	c.Expect("+OK")
	c.Want("EXISTS a b", ":2")
	wantSound(t, p)
}

func TestRaceAProxyCutFromTheDirectoryIsFenced(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	rig.Options.Tuning.Patience = 200 * time.Millisecond
	cut, relay := startRelayed(t, rig)
	p, c := rig.Start(), cut.Dial()
	c.Want("SET k old", "+OK")
	relay.Cut()
	c.Want("GET k", proxytest.Bulk("old"))
	p.Add()
	must(p.Drain(0, mover.MoveOptions{}))
	want := "old"
	if !proxytest.Grouped() {
		c.Want("SET k lost", "-ERR")
	} else if c.Do("SET", "k", "kept") == "+OK\r\n" { // it has caught up from the seals
		want = "kept"
	}
	p.Dial().Want("GET k", proxytest.Bulk(want))
	relay.Heal()
	c.Await("GET k", proxytest.Bulk(want))
}

func TestRaceAPausedMoverWakesAfterItsWorkWasUndone(t *testing.T) {
	t.Parallel()
	for _, step := range []mover.Step{mover.Quiet, mover.Dumped, mover.Copied, mover.Committed} {
		t.Run(string(step), func(t *testing.T) {
			t.Parallel()
			rig := proxytest.New(t, 1)
			paused, gate := rig.StartGated(step)
			other := rig.Start()
			c := other.Dial()
			c.Want("SET k old", "+OK")
			other.Add()
			drained := paused.StartDrain(0)
			gate.Await()
			redistest.Eventually(t, "another mover to settle the move", func() bool {
				rig.Directory.Client.Del(t.Context(), "ideaproxy:{alpha}:lease") // as if it had not been renewed
				_ = other.Pool().Operate(func(m *mover.Mover) error { return m.Recover(t.Context()) })
				return must(other.Pool().Locate(t.Context(), "k")).State == "placed"
			})
			// Wherever the paused mover would write or delete, the key now lives.
			if step == mover.Committed {
				other.Must(func(m *mover.Mover) error { return m.Add(t.Context(), nodeRecord(rig, 0), mover.AddOptions{}) })
				must(other.Drain(1, mover.MoveOptions{}))
			} else {
				must(other.Drain(0, mover.MoveOptions{}))
			}
			c.Want("SET k new", "+OK")
			gate.Open()
			if drained() == nil {
				t.Error("the deposed mover reported success")
			}
			c.Want("GET k", proxytest.Bulk("new"))
			wantSound(t, other)
		})
	}
}

func TestRaceAMoverIsDeposedWithPartOfItsBatchMarked(t *testing.T) {
	t.Parallel()
	for name, nth := range map[string]int32{"marking": 1, "unmarking": 2} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig := proxytest.New(t, 1)
			var seen atomic.Int32
			rig.Options.Tuning.OnStep = func(step mover.Step) {
				if step == env.HalfDone && seen.Add(1) == nth {
					rig.Directory.Client.HIncrBy(t.Context(), "ideaproxy:{alpha}:meta", "token", 1)
					rig.Directory.Client.Del(t.Context(), "ideaproxy:{alpha}:lease")
				}
			}
			p := rig.Start()
			p.Fill(0, 1500)
			p.Add()
			_, err := p.Drain(0, mover.MoveOptions{})
			wantError(t, err, "another mover")
			p.Verify(0, 1500)
			if moved := rig.Nodes[1].Keys(); moved != 1500*int64(nth-1) || moved+rig.Nodes[0].Keys() != 1500 {
				t.Errorf("left %v", rig.Counts())
			}
			wantSound(t, p)
		})
	}
}

func TestRaceAnUndoneMoveLeavesNoCopyToRevive(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p, gate := rig.StartGated(mover.Copied)
	c := p.Dial()
	c.Want("MSET {t}kept v {t}deleted v", "+OK")
	to := p.Add(durable...)
	drained := p.StartDrain(0)
	gate.Await()
	to.Kill()
	rig.Directory.Client.HIncrBy(t.Context(), "ideaproxy:{alpha}:meta", "token", 1) // deposed before it commits
	gate.Open()
	wantError(t, drained(), "another mover")
	p.AwaitState(1, "down")
	c.Want("DEL {t}deleted", "-ERR cannot reach node n1") // the mark stands while the copy does

	to.Restart()
	c.Await("DEL {t}deleted", ":1")
	p.AwaitState(1, "active")
	must(p.Drain(0, mover.MoveOptions{}))
	c.Want("MGET {t}kept {t}deleted", "*2\r\n$1\r\nv\r\n$-1")
}

func TestRaceAnOldSnapshotDoesNotReviveAMovedKey(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	p.Fill(0, 100)
	must(rig.Nodes[0].Client.Save(t.Context()).Result())
	p.Add()
	must(p.Rebalance(mover.MoveOptions{}))
	moved, c := rig.KeyOn(1), p.Dial()
	c.Want("DEL "+moved, ":1")
	rig.Nodes[0].Restart()
	redistest.Eventually(t, "the strays to go", func() bool { return len(rig.Nodes[0].Client.Keys(t.Context(), "key:*").Val()) == 50 })
	p.AwaitState(0, "active")
	must(p.Drain(1, mover.MoveOptions{}))
	c.Want("GET "+moved, "$-1")
}

func TestRaceAClaimDoesNotLandOnANodeJustDrained(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Options.Tuning.Patience, rig.Config.Timeout = 200*time.Millisecond, time.Minute
	late, relay := startRelayed(t, rig)
	p, c := rig.Start(), late.Dial()
	relay.Hold()
	c.SendRaw("MSET a v b v c v d v e v f v\r\n")
	must(p.Drain(0, mover.MoveOptions{}))
	relay.Heal()
	c.Expect("+OK")
	if counts := rig.Counts(); counts[1] != 6 {
		t.Errorf("nodes hold %v", counts)
	}
}

func TestRaceAKeyThatExpiresInTransitStillExpires(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p, gate := rig.StartGated(mover.Dumped)
	p.Add()
	c := p.Dial()
	c.Want("SET k v PX 1000", "+OK")
	from := rig.Holders("k")[0]
	drained := p.StartDrain(from)
	redistest.Eventually(t, "the key to expire", func() bool { return len(rig.Holders("k")) == 0 })
	gate.Open()
	if err := drained(); err != nil {
		t.Fatal(err)
	}
	c.Await("GET k", "$-1")
}

func TestRaceATagGainsKeysAfterItIsListed(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p, gate := rig.StartGated(mover.Listed)
	c := p.Dial()
	c.Want("SET {t}first v", "+OK")
	p.Add()
	drained := p.StartDrain(0)
	gate.Await()
	c.Want("SET {t}declared v", "+OK")
	c.Want("XGROUP CREATE {t}stream g $ MKSTREAM", "+OK")
	c.Want("EVAL redis.call('SET','{t}undeclared','v') 1 {t}first", "$-1")
	gate.Open()
	if err := drained(); err != nil {
		t.Fatal(err)
	}
	c.Want("EXISTS {t}first {t}declared {t}stream {t}undeclared", ":4")
}

func TestRaceTheDestinationRestartsEmptyInMidMove(t *testing.T) {
	t.Parallel()
	for _, step := range []mover.Step{mover.Dumped, mover.Copied, mover.Committed} {
		t.Run(string(step), func(t *testing.T) {
			t.Parallel()
			rig := proxytest.New(t, 1)
			p, gate := rig.StartGated(step)
			p.Fill(0, 100)
			to := p.Add()
			drained := p.StartDrain(0)
			gate.Await()
			to.Restart()
			gate.Open()
			wantError(t, drained(), "n1")
			p.Dial().Await("GET key:0", "$5")
			p.Verify(0, 100)
			wantSound(t, p)
		})
	}
}

func TestRaceAMoveIsNotCommittedUntilReplicasHaveIt(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	p.Fill(0, 10)
	to := p.Add("--repl-diskless-sync-delay", "0")
	host, port, _ := strings.Cut(to.Addr, ":")
	replica := redistest.StartLike(t, to, "--replicaof", host, port)
	redistest.Eventually(t, "the replica", func() bool {
		return strings.Contains(node.Info(to.Client.Info(t.Context(), "replication").Val()).Field("slave0"), "state=online")
	})
	replica.Pause()
	_, err := p.Drain(0, mover.MoveOptions{})
	wantError(t, err, "0 of its 1 replicas")
	if keys := rig.Nodes[0].Keys(); keys != 10 {
		t.Errorf("the source has %d keys", keys)
	}
	replica.Resume()
	must(p.Drain(0, mover.MoveOptions{}))
	if keys := replica.Keys(); keys != 10 {
		t.Errorf("the replica has %d keys", keys)
	}
}

func TestRaceAnEjectedNodeReturnsWithOldValues(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2, durable...)
	rig.Config.AutoEjectHosts = true
	p, other := rig.Start(), rig.Start()
	other.Fill(0, 100)
	keys := must(rig.Nodes[0].Client.Keys(t.Context(), "*").Result())
	rewritten, untouched := keys[0], keys[1]
	rig.Nodes[0].Kill()
	c := other.Dial()
	c.Await("GET "+untouched, "$-1")
	c.Want("SET "+rewritten+" new", "+OK")

	rig.Nodes[0].Restart()
	p.AwaitState(0, "active")
	if proxytest.Grouped() { // it is given groups, with their keys
		redistest.Eventually(t, "its groups", func() bool { return p.Pool().Status(t.Context()).Nodes[0].Groups > 32_000 })
	} else if left := rig.Nodes[0].Keys(); left != 0 {
		t.Errorf("it came back with %d keys", left)
	}
	c.Want("MGET "+rewritten+" "+untouched, "*2\r\n$3\r\nnew\r\n$-1")
	other.AwaitState(0, "active")
	other.Fill(100, 300)
	if rig.Nodes[0].Keys() == 0 {
		t.Error("it takes no new keys")
	}
}

func TestRaceASweepDoesNotTakeALaterAcknowledgementForItsOwn(t *testing.T) {
	proxytest.PerKeyOnly(t, "sweep that drops entries by their marks")
	t.Parallel()
	rig := proxytest.New(t, 3)
	rig.Config.Timeout = time.Minute
	rig.Options.Tuning.Patience = 200 * time.Millisecond
	p, wire := rig.StartBehind(0)
	c := p.Dial()
	c.Want("MSET k v a v b v", "+OK")
	for i, key := range []string{"k", "a", "b"} {
		redistest.Must(t, p.Move(key, i))
	}
	c.Want("DEL k", ":1")
	rig.Options.Tuning.Patience = time.Minute
	sweeper, link := startRelayed(t, rig)

	wire.HoldOpen()
	c.SendRaw("SET k late\r\n")
	redistest.Eventually(t, "the write to be on its way", func() bool { return p.Stats().Nodes[0].OutQueue > 0 })
	before := p.Pool().View().Seq
	swept := make(chan error)
	go func() {
		_, err := sweeper.Sweep()
		swept <- err
	}()
	barrier := fmt.Sprintf(`"position":%d`, before+2) // the marks are logged first
	redistest.Eventually(t, "the sweep's barrier", func() bool {
		return strings.Contains(fmt.Sprint(rig.Nodes[0].Client.Do(t.Context(), "FUNCTION", "LIST", "WITHCODE").Val()), barrier)
	})
	link.Hold()
	rig.Directory.Client.Del(t.Context(), "ideaproxy:{alpha}:lease") // as if it had lapsed
	p.Dial().Want("RENAME a b", "+OK")
	link.Heal()
	if <-swept == nil {
		t.Error("the deposed sweep reported success")
	}
	wire.Heal()
	c.Expect("+OK")
	rig.Start().Dial().Want("GET k", proxytest.Bulk("late"))
}
