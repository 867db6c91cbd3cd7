package proxy_test

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/resp"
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
	for i := range 30 {
		subscriber.Expect(message("message", "news", fmt.Sprint(i)))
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
