package proxy_test

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func message(words ...string) string { return string(resp.AppendCommand(nil, words...)) }

func TestMessagesReachSubscribersOfEveryFormOnEveryProxy(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	p, publisher := rig.Start(), rig.Start().Dial()
	plain, modern, pattern, shard := p.Dial(), p.Dial(), p.Dial(), p.Dial()
	plain.Want("SUBSCRIBE news", "*3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1")
	modern.Want("HELLO 3", "%7")
	modern.Want("SUBSCRIBE news", ">3")
	pattern.Want("PSUBSCRIBE n*", "*3")
	shard.Want("SSUBSCRIBE news", "*3")
	publisher.Want("PUBSUB NUMSUB news", "*2\r\n$4\r\nnews\r\n:2")
	publisher.Want("SPUBLISH news s", ":1")
	shard.Expect(message("smessage", "news", "s"))

	heard := func(text string) {
		t.Helper()
		plain.Expect(message("message", "news", text))
		modern.Expect(">" + message("message", "news", text)[1:])
		pattern.Expect(message("pmessage", "n*", "news", text))
	}
	publisher.Want("PUBLISH news a", ":3")
	heard("a")
	for i := range 6 { // on every node
		publisher.Want(fmt.Sprintf("EVAL return(redis.call('PUBLISH','news','script')) 1 k%d", i), ":3")
		heard("script")
		publisher.Want("MULTI", "+OK")
		publisher.Want(fmt.Sprintf("INCR k%d", i), "+QUEUED")
		publisher.Want("PUBLISH news multi", "+QUEUED")
		publisher.Want("EXEC", "*2\r\n:1\r\n:3")
		heard("multi")
	}
	modern.Want("GET none", "_")
	plain.Want("UNSUBSCRIBE", "*3\r\n$11\r\nunsubscribe")
	pattern.Close()
	publisher.Await("PUBLISH news b", ":1")
}

func TestNoMessageIsLostOrRepeatedWhileEveryNodeIsReplaced(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p, other := rig.Start(), rig.Start()
	subscriber, publisher := p.Dial(), other.Dial()
	subscriber.Want("SUBSCRIBE news", "*3")
	for node, sent := 0, 0; node < 3; node++ {
		other.Add()
		drained := make(chan error, 1)
		go func() {
			_, err := other.Drain(node, mover.MoveOptions{})
			drained <- err
		}()
		for more := 20; more > 0; sent++ {
			publisher.Want(fmt.Sprint("PUBLISH news ", sent), ":1")
			subscriber.Expect(message("message", "news", fmt.Sprint(sent)))
			more -= len(drained)
		}
		if err := <-drained; err != nil {
			t.Fatal(err)
		}
		rig.Nodes[node].Kill()
	}
}

func TestAPipelineOfTransactionsPublishesInOrder(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	rig.Options.Threads = 1
	p := rig.Start()
	p.Fill(0, 30)
	subscriber, publisher := p.Dial(), p.Dial()
	subscriber.Want("SUBSCRIBE news", "*3")
	var pipeline string
	for i := range 30 {
		pipeline += fmt.Sprintf("MULTI\r\nGET key:%d\r\nPUBLISH news %d\r\nEXEC\r\n", i, i)
	}
	publisher.SendRaw(pipeline)
	// A node with I/O threads may write a message after the reply to its EXEC, so only each node's own order is sure.
	threaded := slices.ContainsFunc(rig.Nodes, func(n *redistest.Server) bool {
		return n.Client.ConfigGet(t.Context(), "io-threads").Val()["io-threads"] != "1"
	})
	due := make([][]string, len(rig.Nodes))
	for i := range 30 {
		queue := 0
		if threaded {
			queue = rig.Holders(proxytest.Key(i))[0]
		}
		due[queue] = append(due[queue], message("message", "news", fmt.Sprint(i)))
	}
	for range 30 {
		got := subscriber.Receive()
		queue := slices.IndexFunc(due, func(messages []string) bool { return len(messages) > 0 && messages[0] == got })
		if queue < 0 {
			t.Fatalf("got %q, want the first of one of %q", got, due)
		}
		due[queue] = due[queue][1:]
	}
}

func TestSubscribersBeyondTheLanesShareThem(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 8)
	rig.Options.Threads = 1
	p := rig.Start()
	subscribers := make([]*proxytest.Conn, 140)
	for i := range subscribers {
		subscribers[i] = p.Dial()
		subscribers[i].Want("SUBSCRIBE news", "*3")
	}
	p.Dial().Want("PUBLISH news a", ":128")
	for _, c := range subscribers {
		c.Expect(message("message", "news", "a"))
	}
}

func TestASubscriberThatMayHaveMissedAMessageIsClosed(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	p := rig.Start()
	c := p.Dial()
	c.Want("SUBSCRIBE news", "*3")
	rig.Nodes[1].Restart() // nothing can be published on a node that is down
	p.AwaitState(1, "active")
	proxytest.Dial(t, rig.Nodes[1].Addr).Await("PUBLISH news a", ":1")
	c.Expect(message("message", "news", "a"))
	rig.Nodes[0].Client.ClientKillByFilter(t.Context(), "TYPE", "pubsub")
	c.ExpectClosed()
}

func TestASubscriberThatNeverReadsIsDroppedAlone(t *testing.T) {
	t.Parallel()
	p := proxytest.New(t, 1, "--client-output-buffer-limit", "pubsub 0 0 0").Start()
	deaf, publisher := p.Dial(), p.Dial()
	deaf.Want("SUBSCRIBE news", "*3")
	text := strings.Repeat("x", 1<<20)
	for range 60 {
		publisher.Do("PUBLISH", "news", text)
	}
	publisher.Await("PUBLISH news last", ":0")
	if n, _ := io.Copy(io.Discard, deaf); n > 30<<20 {
		t.Errorf("it was sent %d bytes", n)
	}
}

// limitChannels lets the nodes' user have only the channels that start with "open".
func limitChannels(t *testing.T, servers ...*redistest.Server) {
	for _, s := range servers {
		proxytest.Dial(t, s.Addr).Want("ACL SETUSER default resetchannels &open*", "+OK")
	}
}

func TestASubscribeThatTheNodesRefuseSubscribesToNothing(t *testing.T) {
	t.Parallel()
	rig := proxytest.Alike(t, 3)
	oracle := redistest.StartLike(t, rig.Directory)
	limitChannels(t, append(rig.Nodes, oracle)...)
	p := rig.Start()
	for _, protocol := range []string{"2", "3"} {
		c := twins{t, p.Dial(), proxytest.Dial(t, oracle.Addr)}
		publisher := twins{t, p.Dial(), proxytest.Dial(t, oracle.Addr)}
		c.hello(protocol)
		expect(t, c.same("SUBSCRIBE", "secret"), "-NOPERM")
		c.run("SUBSCRIBE open1 secret", "PSUBSCRIBE open* s*", "SSUBSCRIBE open1 secret", "GET k", "WAIT 0 0")
		publisher.run("PUBLISH open1 a", "SPUBLISH open1 a", "PUBSUB NUMPAT")
		c.run("SUBSCRIBE open1", "SUBSCRIBE open1 open2 secret")
		publisher.run("PUBLISH open2 b", "PUBLISH open1 c")
		if got, want := c.proxy.Receive(), c.oracle.Receive(); got != want {
			t.Errorf("heard %q, want %q", got, want)
		}
		c.run("UNSUBSCRIBE", "PING")
	}
}

func TestOneNodesRefusalSparesTheOthersOnASharedLane(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 4, "--busy-reply-threshold", "1")
	rig.Options.Threads = 1
	limitChannels(t, rig.Nodes[3])
	p := rig.Start()
	listeners := make([]*proxytest.Conn, 256) // as many as get an upstream each
	for i := range listeners {
		listeners[i] = p.Dial()
		listeners[i].Want("SUBSCRIBE open", "*3")
	}
	sharer, publisher := p.Dial(), p.Dial()
	sharer.Want("SUBSCRIBE open secret", "-NOPERM")
	publisher.Want("PUBLISH secret a", ":0")

	spinner, killer := proxytest.Dial(t, rig.Nodes[2].Addr), proxytest.Dial(t, rig.Nodes[2].Addr)
	spinner.SendRaw("EVAL 'while true do end' 0\r\n")
	killer.Await("PING", "-BUSY")
	sharer.Want("SUBSCRIBE open2", "-BUSY")
	killer.Want("SCRIPT KILL", "+OK")
	spinner.Expect("-ERR")

	publisher.Want("PUBLISH open b", ":256")
	for _, listener := range listeners {
		listener.Expect(message("message", "open", "b"))
	}
	sharer.Want("PING", "+PONG")
}
