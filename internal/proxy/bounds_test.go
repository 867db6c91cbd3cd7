package proxy_test

import (
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/stats"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

const mib = 1 << 20

// large starts a proxy with the keys a and b on nodes 0 and 1. Each value is its key, size times over.
func large(t *testing.T, rig *proxytest.Rig, size int) (p *proxytest.Proxy, replies map[string]string) {
	t.Helper()
	p, replies = apart(t, rig, "SET a 1", "SET b 1"), map[string]string{}
	c := p.Dial()
	defer c.Close()
	for _, key := range []string{"a", "b"} {
		c.Send("SET", key, strings.Repeat(key, size))
		c.Expect("+OK")
		replies[key] = proxytest.Bulk(strings.Repeat(key, size))
	}
	return p, replies
}

// budgeted is large on two nodes, with a limit on the proxy's buffers.
func budgeted(t *testing.T, limit, size int) (*proxytest.Proxy, map[string]string) {
	t.Helper()
	rig := proxytest.New(t, 2)
	rig.Options.Budget = flow.NewBudget(limit)
	return large(t, rig, size)
}

// settled waits until the proxy sends the nodes nothing more, and those in answering owe it nothing.
func settled(t *testing.T, p *proxytest.Proxy, answering ...int) (s stats.Snapshot) {
	t.Helper()
	same, before := 0, int64(-1)
	redistest.Eventually(t, "the traffic to stop", func() bool {
		s = p.Stats()
		var sent int64
		for i, n := range s.Nodes {
			if sent += n.Requests; slices.Contains(answering, i) && n.InQueue+n.OutQueue > 0 {
				same = 0
			}
		}
		if same++; sent != before {
			same, before = 0, sent
		}
		return same >= 6
	})
	return s
}

func awaitEmpty(t *testing.T, p *proxytest.Proxy) {
	t.Helper()
	redistest.Eventually(t, "every buffer to be given back", func() bool { return p.Stats().Buffered == 0 })
}

func awaitShed(t *testing.T, p *proxytest.Proxy, clients int64) {
	t.Helper()
	redistest.Eventually(t, "clients to be closed for room", func() bool { return p.Stats().Shed >= clients })
}

func TestAClientThatDoesNotReadIsHeldBack(t *testing.T) {
	t.Parallel()
	for name, commands := range map[string]string{"GET": "GET a\r\nGET b\r\n", "MGET": "MGET a b\r\n", "MULTI": "MULTI\r\nGET a\r\nEXEC\r\n"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, _ := large(t, proxytest.New(t, 2), 1e6)
			c := p.Dial()
			for range 100 { // small replies, and a deep pipeline of writes, earn it no depth
				c.Want("HGETALL none", "*0")
			}
			for i := range 500 {
				c.Send("SET", proxytest.Key(i), "v")
			}
			for range 500 {
				c.Expect("+OK")
			}
			c.SendRaw(strings.Repeat(commands, 750))
			redistest.Eventually(t, "replies to be held", func() bool { return p.Stats().Buffered > mib })
			if s := settled(t, p, 0, 1); s.Buffered > 24*mib || s.Shed > 0 {
				t.Errorf("%d bytes buffered, %d clients closed", s.Buffered, s.Shed)
			}
			p.Dial().Want("STRLEN a", ":1000000")
			c.Close()
			awaitEmpty(t, p)
		})
	}
}

func TestRepliesBehindASlowNodeAreHeldBackAndAllCome(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	relay := rig.Relay(0)
	p, replies := large(t, rig, 400_000)
	relay.HoldReplies()
	c := p.Dial()
	c.SendRaw("GET a\r\n" + strings.Repeat("GET b\r\n", 100) + strings.Repeat("MGET b none a\r\n", 10))
	redistest.Eventually(t, "replies to queue", func() bool { return p.Stats().Buffered > mib })
	if s := settled(t, p, 1); s.Buffered > 12*mib {
		t.Errorf("%d bytes buffered", s.Buffered)
	}
	p.Dial().Want("STRLEN b", ":400000")
	relay.Heal()
	settled(t, p, 0, 1) // now it waits for the client
	c.Expect(replies["a"])
	for range 100 {
		c.Expect(replies["b"])
	}
	for range 10 {
		c.Expect("*3\r\n" + replies["b"] + "$-1\r\n" + replies["a"])
	}
	awaitEmpty(t, p)
}

func TestPipelinesOfSmallRepliesStayDeep(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	relay := rig.Relay(0)
	p := rig.Start()
	c := p.Dial()
	c.Want("SET k v", "+OK")
	for _, step := range []struct {
		command string
		depth   int64
	}{{"GET k", 16}, {"GET k", 128}, {"SET k v", 1024}} {
		relay.HoldReplies()
		c.SendRaw(strings.Repeat(step.command+"\r\n", 2000))
		redistest.Eventually(t, fmt.Sprint(step, " in flight"), func() bool { return p.Stats().Nodes[0].OutQueue == step.depth })
		relay.Heal()
		for range 2000 {
			c.Receive()
		}
	}
}

func TestClientsThatDoNotReadAreClosedWhenTheyHoldTooMuch(t *testing.T) {
	t.Parallel()
	const limit = 256 * mib
	p, replies := budgeted(t, limit, 1e6)
	other := p.Dial()
	for range 40 {
		c := p.Dial()
		_ = c.Conn.(*net.TCPConn).SetReadBuffer(4096)
		c.SendRaw(strings.Repeat("MGET a b\r\n", 750))
	}
	awaitShed(t, p, 1)
	settled(t, p, 0, 1)
	redistest.Eventually(t, "them to hold only their share, and their input", func() bool { return p.Stats().Buffered <= limit/16+mib })
	other.Want("GET a", replies["a"])
	if s := p.Stats(); s.ClientConnections < 2 {
		t.Errorf("all %d were closed", s.Shed)
	}
}

// As redis-py does. Its input alone makes memory short.
func TestAClientMayWriteAWholePipelineBeforeItReads(t *testing.T) {
	t.Parallel()
	p, replies := budgeted(t, 128*mib, 200_000)
	c := p.Dial()
	for range 200 {
		c.Send("GET", "a")
	}
	for range 40 {
		c.Send("SET", "k", strings.Repeat("x", 1e6))
	}
	c.Flush()
	settled(t, p, 0, 1)
	time.Sleep(300 * time.Millisecond) // past the short allowance
	for range 200 {
		c.Expect(replies["a"])
	}
	for range 40 {
		c.Expect("+OK")
	}
	awaitEmpty(t, p)
}

func TestAClientMayPauseBetweenRepliesWhileThereIsRoom(t *testing.T) {
	t.Parallel()
	const limit = 256 * mib
	p, replies := budgeted(t, limit, 2e6)
	c := p.Dial()
	c.SendRaw(strings.Repeat("GET a\r\n", 16))
	redistest.Eventually(t, "it to hold over the share", func() bool { return p.Stats().Buffered > limit/16+mib })
	time.Sleep(500 * time.Millisecond) // past the short allowance
	for range 16 {
		c.Expect(replies["a"])
	}
	awaitEmpty(t, p)
}

func TestASubscriberThatDoesNotReadIsClosedAlone(t *testing.T) {
	t.Parallel()
	p := proxytest.New(t, 1).Start()
	deaf, reader, publisher := p.Dial(), p.Dial(), p.Dial()
	deaf.Want("SUBSCRIBE news", "*3")
	reader.Want("SUBSCRIBE news", "*3")
	message := strings.Repeat("x", 1e6)
	for sent := 0; p.Stats().Shed == 0; sent++ {
		publisher.Do("PUBLISH", "news", message)
		reader.Expect("*3\r\n$7\r\nmessage\r\n$4\r\nnews\r\n" + proxytest.Bulk(message))
		if buffered := p.Stats().Buffered; buffered > 40*mib || sent > 100 {
			t.Fatalf("%d bytes buffered after %d messages", buffered, sent)
		}
	}
	reader.Want("UNSUBSCRIBE", "*3")
	awaitEmpty(t, p)
}

func TestABulkLoadIntoASlowNodeIsSlowed(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	c := p.Dial()
	c.Want("SET k v", "+OK")
	rig.Nodes[0].Pause()
	const sets = 400
	frame := "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n" + proxytest.Bulk(strings.Repeat("x", 100_000))
	written := make(chan error, 1)
	go func() {
		_, err := io.WriteString(c.Conn, strings.Repeat(frame, sets))
		written <- err
	}()
	redistest.Eventually(t, "commands to wait", func() bool { return p.Stats().Nodes[0].InQueueBytes >= mib })
	if s := settled(t, p); s.Buffered > 4*mib {
		t.Errorf("%d bytes buffered", s.Buffered)
	}
	rig.Nodes[0].Resume()
	for range sets {
		c.Expect("+OK")
	}
	if err := <-written; err != nil {
		t.Error(err)
	}
}

func TestADeclaredLengthTakesNoRoom(t *testing.T) {
	t.Parallel()
	p := proxytest.New(t, 1).Start()
	p.Dial().SendRaw("*8388608\r\n$536870912\r\nx")
	redistest.Eventually(t, "the bytes to come", func() bool { return p.Stats().Buffered > 0 })
	if got := p.Stats().Buffered; got > 16<<10 {
		t.Errorf("%d bytes buffered", got)
	}
}

func TestOverTheTotalTheClientThatHoldsMostIsClosed(t *testing.T) {
	t.Parallel()
	p, replies := budgeted(t, 8*mib, 1e6)
	modest := p.Dial()
	modest.SendRaw("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$200000\r\n" + strings.Repeat("x", 199_999))
	bulk := proxytest.Bulk(strings.Repeat("x", 500_000))
	var shed int64
	for name, input := range map[string]string{
		"a command":     "*100\r\n" + strings.Repeat(bulk, 30),
		"a transaction": "MULTI\r\n" + strings.Repeat("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n"+bulk, 30),
		"watched keys":  strings.Repeat("*2\r\n$5\r\nWATCH\r\n"+bulk, 30),
		"a reply":       "MGET" + strings.Repeat(" a b", 40) + "\r\n",
	} {
		t.Log(name)
		_, _ = io.WriteString(p.Dial().Conn, input) // it may be closed before the end
		shed++
		awaitShed(t, p, shed)
		settled(t, p, 0, 1)
	}
	modest.SendRaw("x\r\n")
	modest.Expect("+OK")
	modest.Want("GET a", replies["a"]) // on a connection that skipped a reply
	awaitEmpty(t, p)
	if got := p.Stats().Shed; got != shed {
		t.Errorf("%d clients were closed, want %d", got, shed)
	}
}

func TestHugeRepliesKeepTheirOrder(t *testing.T) {
	t.Parallel()
	p, replies := large(t, proxytest.New(t, 2), 5*mib)
	c := p.Dial()
	c.SendRaw("GET a\r\nPING\r\nGET b\r\nSTRLEN b\r\nMGET b a\r\nSTRLEN a\r\n")
	for _, want := range []string{replies["a"], "+PONG", replies["b"], ":5242880", "*2\r\n" + replies["b"] + replies["a"], ":5242880"} {
		c.Expect(want)
	}
	awaitEmpty(t, p)
}

// Small replies open the windows, and then one node runs far ahead of the other.
func TestRepliesThatPileUpBehindAHungNodeCostOnlyTheirClients(t *testing.T) {
	t.Parallel()
	const limit, clients = 512 * mib, 8
	rig := proxytest.New(t, 2)
	rig.Options.Threads, rig.Options.Budget = 1, flow.NewBudget(limit)
	relay := rig.Relay(0)
	p, replies := large(t, rig, 1e6)
	other := p.Dial()
	var conns []*proxytest.Conn
	for range clients {
		c := p.Dial()
		for range 30 {
			c.Want("GETRANGE b 0 0", "$1")
		}
		conns = append(conns, c)
	}
	relay.HoldReplies()
	rig.Nodes[1].Pause() // until all have asked
	for _, c := range conns {
		c.SendRaw("STRLEN a\r\n" + strings.Repeat("GET b\r\n", 16))
	}
	redistest.Eventually(t, "every GET to be sent", func() bool { return p.Stats().Nodes[1].OutQueue == 16*clients })
	rig.Nodes[1].Resume()
	awaitShed(t, p, 1)
	other.Want("GET b", replies["b"])
	redistest.Eventually(t, "them to hold only their share", func() bool { return p.Stats().Buffered <= limit/16+2*mib })
	if got := p.Stats().Shed; got >= clients {
		t.Errorf("%d clients were closed", got)
	}
	relay.Heal()
	for _, c := range conns {
		c.Close()
	}
	awaitEmpty(t, p)
}
