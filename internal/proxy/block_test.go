package proxy_test

import (
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func awaitBlocked(t *testing.T, rig *proxytest.Rig, n int64) {
	t.Helper()
	redistest.Eventually(t, "clients to block", func() bool { return nodeInfo(t, rig, "clients", "blocked_clients") == n })
}

func TestRaceABlockedCommandNeitherStallsAMoveNorIsLostByIt(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ setUp, block, wake, want string }{
		{"PING", "BLPOP other q 0", "RPUSH q job", "job"},
		{"PING", "BRPOPLPUSH q done 99.5", "RPUSH q job", "job"},
		{"PING", "BLMPOP 0 1 q LEFT", "RPUSH q job", "job"},
		{"PING", "BZPOPMIN q 0", "ZADD q 1 job", "job"},
		{"XADD q 1-1 old v", "XREAD BLOCK 99000 STREAMS q $", "XADD q 2-2 job v", "*1\r\n*2\r\n$3\r\n2-2"},
		{"XGROUP CREATE q g $ MKSTREAM", "XREADGROUP GROUP g c BLOCK 0 STREAMS q >", "XADD q * job v", "job"},
	} {
		t.Run(c.block, func(t *testing.T) {
			t.Parallel()
			rig := proxytest.New(t, 1)
			rig.Options.Tuning.Patience = time.Hour
			p := rig.Start()
			operator, gate := rig.StartGated(mover.Deleted)
			worker, producer := p.Dial(), operator.Dial()
			worker.Want(c.setUp, "")
			worker.SendRaw(c.block + "\r\nECHO after\r\n")
			awaitBlocked(t, rig, 1)
			operator.Add()
			drained := operator.StartDrain(0)
			gate.Await()
			if !proxytest.Grouped() { // or the key's group may go in a later batch
				awaitBlocked(t, rig, 0)
			}
			producer.SendRaw(c.wake + "\r\n") // it may well get there before the worker is back
			gate.Open()
			if err := drained(); err != nil {
				t.Fatal(err)
			}
			if got := worker.Receive(); !strings.Contains(got, c.want) {
				t.Errorf("got %q", got)
			}
			worker.Expect(proxytest.Bulk("after"))
		})
	}
}

func TestABlockKeepsItsOwnTimeoutThroughInterruptions(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.SweepInterval = time.Millisecond // each sweep marks the absent key
	c := rig.Start().Dial()
	start := time.Now()
	c.Want("BLPOP q 0.7", "*-1")
	c.Want("XREAD BLOCK 700 STREAMS s $", "*-1")
	if took := time.Since(start); took < 1390*time.Millisecond {
		t.Errorf("took %v", took)
	}
}

func TestABlockOutlastsThePoolsTimeoutAndARebuild(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.Timeout = 2 * time.Second
	p := rig.Start()
	c, other := p.Dial(), p.Dial()
	c.SendRaw("BLPOP q 0\r\n")
	other.Want("BLPOP none 2.2", "*-1")
	rig.Directory.Client.FlushAll(t.Context())
	other.Await("SET new v", "+OK")
	other.Want("RPUSH q job", ":1")
	c.Expect("*2\r\n$1\r\nq")
}

func TestAClientThatLeavesFreesItsConnectionAndTakesNothing(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	rig.Options.Threads = 1
	p := rig.Start()
	for range 10 {
		c := p.Dial()
		c.SendRaw("BLPOP q 0\r\n")
		awaitBlocked(t, rig, 1)
		c.Close()
		awaitBlocked(t, rig, 0)
	}
	c := p.Dial()
	c.Want("RPUSH q job", ":1")
	c.Want("LLEN q", ":1")
	if n := dataConnections(t, rig); n > 3 {
		t.Errorf("%d connections", n)
	}
}

func TestAClientThatLeavesDuringAMoveTakesNothing(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p, gate := rig.StartGated(mover.Committed)
	worker := p.Dial()
	worker.SendRaw("BLPOP q 0\r\n")
	awaitBlocked(t, rig, 1)
	to := p.Add()
	drained := p.StartDrain(0)
	gate.Await()
	worker.Close()
	redistest.Eventually(t, "the client to be let go", func() bool { return p.Stats().ClientConnections == 0 })
	to.Client.RPush(t.Context(), "q", "job")
	gate.Open()
	if err := drained(); err != nil {
		t.Fatal(err)
	}
	p.Dial().Want("LLEN q", ":1")
}

func TestABlockedClientHearsThatItsNodeDied(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	c := rig.Start().Dial()
	c.SendRaw("BLPOP q 0\r\nPING\r\n")
	awaitBlocked(t, rig, 1)
	rig.Nodes[0].Kill()
	c.Expect("-ERR ")
	c.Expect("+PONG")
}

func TestCloseDoesNotWaitForBlockedClients(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	c := p.Dial()
	c.SendRaw("BLPOP q 0\r\n")
	awaitBlocked(t, rig, 1)
	p.Close()
	c.ExpectClosed()
	if unblocks := rig.Nodes[0].Client.Info(t.Context(), "commandstats").Val(); !strings.Contains(unblocks, "client|unblock") {
		t.Error("the command was cut off, not interrupted")
	}
}
