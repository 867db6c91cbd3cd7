package backend

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// unconnected returns a shared connection with no socket. The test plays the node with arrive.
func unconnected() *Conn {
	s := &Set{loop: &event.Loop{}}
	s.all = []*Conn{{set: s, node: &pool.Node{}, stats: &stats.Node{}}}
	return s.all[0]
}

func (c *Conn) arrive(data string) error {
	c.set.loop.Buffers.Write(&c.socket.In, []byte(data))
	return c.receive()
}

func TestEachReplyGoesToItsRecipientWhereverTheBytesAreCut(t *testing.T) {
	const stream = "+OK\r\n+QUEUED\r\n*1\r\n:1\r\n$2\r\nab\r\n-ERR no\r\n"
	for cut := range len(stream) {
		c := unconnected()
		var got []string
		record := func(reply []byte) { got = append(got, string(reply)) }
		c.Send([]byte("a transaction"), Recipient{Func: record, Skip: 2})
		c.Do(record, "GET", "k")
		c.Do(record, "WRONG")
		if first, second := c.arrive(stream[:cut]), c.arrive(stream[cut:]); first != nil || second != nil {
			t.Fatal(first, second)
		}
		if want := []string{"*1\r\n:1\r\n", "$2\r\nab\r\n", "-ERR no\r\n"}; !slices.Equal(got, want) || c.stats.Errors != 1 || c.stats.Responses != 5 {
			t.Fatalf("cut at %d: %q, %+v", cut, got, c.stats)
		}
	}
}

func TestAReplyToNoCommandIsAnError(t *testing.T) {
	if err := unconnected().arrive("+OK\r\n"); err == nil || !strings.Contains(err.Error(), "no command") {
		t.Error(err)
	}
}

func TestABarrierWaitsForEarlierCommandsToItsNodesOnly(t *testing.T) {
	c := unconnected()
	c.node.ID = 7
	c.Do(nil, "SET", "earlier", "1")
	var private Private
	private.Conn = c.lend()
	private.Block([]byte("BLPOP"), func([]byte) {})
	passed, elsewhere := c.set.Barrier([]uint32{7}), c.set.Barrier([]uint32{8})
	c.Do(nil, "SET", "later", "1")
	if passed() || !elsewhere() {
		t.Fatalf("before any reply: passed %v, and on another node %v", passed(), elsewhere())
	}
	if err := c.arrive("+OK\r\n"); err != nil || !passed() {
		t.Fatal("it waits for a later command, or for one that blocks", err)
	}
	private.Interrupt()
	passed = c.set.Barrier([]uint32{7})
	if err := c.arrive("+OK\r\n"); err != nil || passed() {
		t.Fatal("it does not wait for an interrupted command", err)
	}
	if err := private.arrive("-UNBLOCKED\r\n"); err != nil || !passed() || private.IsBlocked() {
		t.Error("it waits on", err)
	}
}

func TestAPrivateConnectionIsLentAgainOnlyOnceItsRepliesAreIn(t *testing.T) {
	shared := unconnected()
	first := shared.lend()
	first.Do(nil, "UNWATCH")
	(&Private{first}).Return()
	if shared.lend() == first {
		t.Fatal("lent with a command in flight")
	}
	if err := first.arrive("+OK\r\n"); err != nil || shared.lend() != first {
		t.Fatal("not lent again", err)
	}
	for shared.lend() != nil {
		if shared.lent > maxPrivate {
			t.Fatal("no limit")
		}
	}
}

func TestThePendingQueueKeepsItsOrderInBoundedMemory(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var q pendingQueue
	pushed, popped := 0, 0
	for range 100_000 {
		if waiting := pushed - popped; waiting < 2 || waiting < 50 && r.IntN(2) == 0 { // so it is never empty
			q.push(pending{Recipient: Recipient{Skip: pushed}})
			pushed++
		} else if got := q.pop().Skip; got == popped {
			popped++
		} else {
			t.Fatalf("got %d, want %d", got, popped)
		}
	}
	if cap(q.entries) > 400 {
		t.Errorf("it has room for %d", cap(q.entries))
	}
}

func TestAFrameCountsAsUnwrittenUntilItsLastByteIsWritten(t *testing.T) {
	var q pendingQueue
	for _, size := range []int64{10, 20, 30} {
		q.push(pending{size: size})
	}
	var n stats.Node
	q.addTo(&n, 31)
	if want := (stats.Node{OutQueue: 1, OutQueueBytes: 10, InQueue: 2, InQueueBytes: 50}); n != want {
		t.Errorf("%+v", n)
	}
}
