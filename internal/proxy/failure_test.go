package proxy_test

import (
	"errors"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

func TestADeadNodeFailsOnlyItsOwnKeys(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3, "--appendonly", "yes", "--appendfsync", "always")
	p := rig.Start()
	p.Fill(0, 30)
	lost, kept := rig.KeyOn(0), rig.KeyOn(1)
	rig.Nodes[0].Kill()
	p.AwaitState(0, "down")

	c := p.Dial()
	c.Await("GET "+lost, "-ERR cannot reach node n0")
	c.Want("MSET "+kept+" changed "+lost+" changed", "-ERR cannot reach node n0")
	c.Want("GET "+kept, proxytest.Bulk(kept))
	if !proxytest.Grouped() { // or some of the new keys are the dead node's
		p.Fill(30, 330)
	}

	rig.Nodes[0].Restart()
	p.AwaitState(0, "active")
	c.Await("GET "+lost, proxytest.Bulk(lost))
	p.Fill(330, 1330)
	if counts := rig.Counts(); counts[0] < 400 && !proxytest.Grouped() {
		t.Errorf("the node did not catch up: %v", counts)
	}
}

func TestAHungNodeTimesOutAndItsLateReplyReachesNobody(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	p := rig.Start()
	p.Fill(0, 10)
	p.Close()
	rig.Config.Timeout = 400 * time.Millisecond
	c := rig.Start().Dial()
	hung, well := rig.KeyOn(0), rig.KeyOn(1)
	c.Await("EXISTS "+hung+" "+well, ":2")

	rig.Nodes[0].Pause()
	c.Want("MGET "+well+" "+hung, "-ERR node n0 did not answer within 400ms")
	c.Want("GET "+hung, "-ERR ")
	c.Await("GET "+well, proxytest.Bulk(well))
	rig.Nodes[0].Resume()
	redistest.Eventually(t, "the node's own reply", func() bool {
		got := c.Do("STRLEN", hung)
		if got[0] != '-' && got != ":5\r\n" {
			t.Fatalf("got another command's reply: %q", got)
		}
		return got[0] != '-'
	})
}

func TestANodesOwnErrorsPassThrough(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1, "--busy-reply-threshold", "1")
	c := rig.Start().Dial()
	direct := proxytest.Dial(t, rig.Nodes[0].Addr)
	c.Want("SET k v", "+OK")
	c.Want("LPUSH k v", "-WRONGTYPE Operation against")

	direct.Want("CONFIG SET maxmemory 1", "+OK")
	c.Want("MSET k v other v", "-OOM command not allowed")
	direct.Want("CONFIG SET maxmemory 0", "+OK")

	spinner := proxytest.Dial(t, rig.Nodes[0].Addr)
	spinner.SendRaw("EVAL 'while true do end' 0\r\n")
	c.Await("GET k", "-BUSY ")
	direct.Want("SCRIPT KILL", "+OK")
	c.Await("GET k", "$1")

	direct.Want("DEBUG POPULATE 2000", "+OK")
	direct.Want("CONFIG SET key-load-delay 1000 loading-process-events-interval-bytes 1024", "+OK")
	direct.SendRaw("DEBUG RELOAD\r\n")
	c.Await("GET k", "-LOADING ")
}

func TestCloseFinishesWhatIsInFlight(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	relay := rig.Relay(0)
	p := rig.Start()
	c, idle := p.Dial(), p.Dial()
	c.Want("INCR n", ":1")
	relay.HoldReplies()
	c.SendRaw("INCR n\r\nINCR n\r\n")
	proxytest.Dial(t, rig.Nodes[0].Addr).Await("GET n", proxytest.Bulk("3"))

	go p.Close()
	idle.ExpectClosed()
	relay.Heal()
	c.Expect(":2")
	c.Expect(":3")
	c.ExpectClosed()
}

func TestCachedKeysOutliveTheDirectory(t *testing.T) {
	proxytest.PerKeyOnly(t, "cache")
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Options.Threads = 1
	p := rig.Start()
	p.Fill(0, 100)
	rig.Directory.Kill()
	p.Fill(0, 100)
	p.Verify(0, 100)
	c := p.Dial()
	c.Want("GET other", "-ERR the directory is unavailable")
	c.Want("SET other v", "-ERR the directory is unavailable")

	rig.Directory.Restart()
	c.Await("SET other v", "+OK")
	p.Verify(0, 100)
}

func TestAProxyWaitsForADirectoryThatStartsLate(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	rig.Directory.Kill()
	c := rig.Launch().Dial()
	c.Want("GET k", "-ERR the directory is unavailable")
	rig.Directory.Restart()
	c.Await("SET k v", "+OK")
}

func TestAProxyThatDisagreesWithTheDirectoryDoesNotStart(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	rig.Start()
	rig.Config.HashTag = ""
	if _, err := proxy.Start(rig.Config, rig.Options); !errors.Is(err, store.ErrRefused) {
		t.Errorf("got %v", err)
	}
}
