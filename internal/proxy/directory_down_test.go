package proxy_test

import (
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func awaitState(t *testing.T, p *proxytest.Proxy, want pool.State, cause string) {
	t.Helper()
	redistest.Eventually(t, "the pool to be "+string(want)+" for "+cause, func() bool {
		s := p.Pool().Status(t.Context())
		return s.State == want && s.Ready == (want != pool.Down) && strings.Contains(s.Problem, cause)
	})
}

// awaitAcknowledged waits until the directory has every proxy's acknowledgement of its whole log.
func awaitAcknowledged(t *testing.T, p *proxytest.Proxy) {
	t.Helper()
	redistest.Eventually(t, "the acknowledgements", func() bool {
		v := p.Pool().View()
		proxies, err := v.Store.Proxies(t.Context())
		for _, proxy := range proxies {
			if proxy.Acked < v.Seq {
				return false
			}
		}
		return err == nil && len(proxies) > 0
	})
}

func TestCachedKeysWorkThroughRedialsWhileTheDirectoryIsDown(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*redistest.Server){"killed": (*redistest.Server).Kill, "paused": (*redistest.Server).Pause} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig := proxytest.New(t, 2)
			rig.Config.Timeout = 400 * time.Millisecond
			p := rig.Start()
			c := p.Dial()
			c.Want("RPUSH list a b", ":2")
			c.Want("SET k 1", "+OK")
			redistest.Must(t, p.Move("k", 0))
			c.Want("GET k", proxytest.Bulk("1"))
			awaitAcknowledged(t, p)
			fail(rig.Directory)
			awaitState(t, p, pool.Degraded, "the directory is unavailable")

			c.Want("PING", "+PONG")
			c.Want("BLPOP list 0", "*2")
			for _, step := range [][2]string{{"WATCH k", "+OK"}, {"MULTI", "+OK"}, {"INCR k", "+QUEUED"}, {"EXEC", "*1\r\n:2"}} {
				c.Want(step[0], step[1])
			}
			if got := c.Do("EVAL", "return redis.call('GET', KEYS[1])", "1", "k"); got != proxytest.Bulk("2") {
				t.Errorf("EVAL: %q", got)
			}

			node := rig.Nodes[0]
			node.Pause()
			c.Want("GET k", "-ERR node n0 did not answer")
			node.Resume()
			c.Await("GET k", proxytest.Bulk("2"))

			redistest.Must(t, node.Client.Do(t.Context(), "CLIENT", "KILL", "TYPE", "normal").Err())
			c.Await("GET k", proxytest.Bulk("2"))

			redistest.Must(t, node.Client.Save(t.Context()).Err())
			node.Restart()
			c.Await("GET k", proxytest.Bulk("2"))
		})
	}
}

func TestAFencedProxyCannotDialAgainByItself(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	rig.Options.Tuning.Patience = 100 * time.Millisecond
	mover := rig.Start()
	link := redistest.NewRelay(t, rig.Directory.Addr)
	rig.Config.Directory = "redis://" + link.Addr
	cutOff := rig.Start()
	c := cutOff.Dial()
	c.Want("MSET first v second old", "+OK")
	redistest.Must(t, mover.Move("first", 0))
	redistest.Must(t, mover.Move("second", 2))
	c.Want("MGET first second", "*2")
	awaitAcknowledged(t, cutOff)
	redistest.Must(t, rig.Nodes[2].Client.Save(t.Context()).Err())
	link.Cut()

	// The first move fences the proxy, and forgets it. So nobody waits for it in the second, whose source the first left alone.
	redistest.Must(t, mover.Move("first", 1))
	if !proxytest.Grouped() { // or it catches up from the seals
		c.Await("GET second", "-ERR cannot reach node n2: the directory is unavailable")
	}
	redistest.Must(t, mover.Move("second", 1))
	mover.Dial().Want("SET second new", "+OK")

	mover.Close()
	rig.Nodes[2].Restart() // with the old value, and a seal from before the fence
	redistest.Eventually(t, "the proxy to find the new server", func() bool {
		n := cutOff.Pool().View().Nodes[2]
		return n.Link.RunID() != "" && n.Link.RunID() != n.RunID
	})
	if proxytest.Grouped() {
		redistest.Eventually(t, "it to catch up", func() bool {
			reply := c.Do("GET", "second")
			if reply[0] != '-' && reply != proxytest.Bulk("new") {
				t.Fatalf("got %q", reply)
			}
			return reply[0] != '-'
		})
	} else if _, err := cutOff.Pool().Connect(cutOff.Pool().View(), cutOff.Pool().View().Nodes[2].Link); err == nil {
		t.Error("it was let in")
	}
	link.Heal()
	c.Await("GET second", proxytest.Bulk("new"))
}

func TestPingAgreesWithReadiness(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.Timeout = 400 * time.Millisecond
	used, unused := rig.Start(), rig.Start()
	used.Fill(0, 10)
	awaitState(t, used, pool.Serving, "")
	c := used.Dial()

	rig.Nodes[0].Kill()
	awaitState(t, used, pool.Degraded, "node n0 is down")
	c.Want("PING", "+PONG")

	rig.Directory.Kill()
	awaitState(t, used, pool.Degraded, "the directory is unavailable")
	c.Want("PING", "+PONG")
	for _, p := range []*proxytest.Proxy{unused, rig.Launch()} {
		if proxytest.Grouped() {
			awaitState(t, p, pool.Degraded, "the directory is unavailable")
			p.Dial().Want("PING", "+PONG")
			continue
		}
		// Neither knows where any key is.
		awaitState(t, p, pool.Down, "the directory is unavailable")
		p.Dial().Want("PING", "-ERR the directory is unavailable")
	}

	rig.Nodes[1].Kill()
	awaitState(t, used, pool.Down, "no node is available")
	c.Want("PING", "-ERR no node is available")
}
