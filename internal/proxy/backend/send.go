package backend

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/poll"
	"github.com/ideaproxy/ideaproxy/internal/proxy/reply"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// Send queues a frame on a connection that is open. It is written at the end of the turn.
func (c *Conn) Send(frame []byte, to Recipient) {
	loop := c.set.loop
	if len(frame) >= largeFrame {
		c.isolateNext()
	}
	if c.out.Cap() == 0 {
		loop.Buffers.Reserve(&c.out, max(len(frame), 16<<10))
	}
	loop.Buffers.Write(&c.out, frame)
	c.markUnflushed()
	c.pending.push(pending{to, loop.Now, int64(len(frame))})
	c.sent++
	c.stats.Requests += 1 + int64(to.Skip)
	c.stats.RequestBytes += int64(len(frame))
}

// Do sends a command of the proxy's own. Its reply, or the error of a lost connection, goes to then, which may be nil.
func (c *Conn) Do(then func(reply []byte), args ...string) {
	if then == nil {
		then = func([]byte) {}
	}
	c.Send(resp.AppendCommand(nil, args...), Recipient{Func: then})
}

// Sent is a position for HasAnswered.
func (c *Conn) Sent() uint64 { return c.sent }

// HasAnswered reports whether every frame up to a position has been answered, or has failed.
func (c *Conn) HasAnswered(position uint64) bool { return c.answered >= position }

// Match gives the connection a client's settings for the frames that follow, so that unlike clients can share it.
func (c *Conn) Match(protocol resp.Protocol, noTouch bool) {
	if c.noTouch != noTouch {
		c.setNoTouch(noTouch)
	}
	if c.protocol != protocol {
		c.setProtocol(protocol)
	}
}

func (c *Conn) setProtocol(protocol resp.Protocol) {
	c.protocol = protocol
	c.Do(func(reply []byte) {
		if resp.IsError(reply) && c.IsOpen() {
			c.fault = errors.New("it refused HELLO: " + string(reply[1:len(reply)-2]))
		}
	}, "HELLO", strconv.FormatInt(protocol.Version(), 10))
}

// setNoTouch ignores the error of a node that is too old for it, or has no permission.
func (c *Conn) setNoTouch(on bool) {
	c.noTouch = on
	state := "OFF"
	if on {
		state = "ON"
	}
	c.Do(func(reply []byte) {
		if bytes.HasPrefix(reply, []byte("-BUSY ")) { // it is in the state it was, so the next command tries again
			c.noTouch = !on
		}
	}, "CLIENT", "NO-TOUCH", state)
}

func (c *Conn) markUnflushed() {
	if !c.unflushed {
		c.unflushed = true
		c.set.unflushed = append(c.set.unflushed, c)
	}
}

func (c *Conn) flush() {
	c.unflushed = false
	if !c.IsOpen() {
		return
	}
	n, err := c.socket.Send(c.writable())
	if n > 0 {
		c.large.ahead = max(c.large.ahead-n, 0)
		c.set.loop.Buffers.Consume(&c.out, n)
		if c.socket.AwaitsRoom() { // it had been full, so the node is reading
			c.progress = c.set.loop.Now
		}
	}
	if err == nil {
		err = c.socket.Watch(!c.paused, len(c.writable()) > 0)
	} else if c.isolating() {
		c.Ready(poll.Read) // the node may have said why it closed
	}
	if c.IsOpen() {
		c.loseIf(err)
	}
}

// Recipient says who gets the reply to a frame: a client's Slot, or else Func.
type Recipient struct {
	Slot *reply.Slot
	Func func(reply []byte) // the reply lasts only for the call
	Skip int                // replies to drop first, for a frame that has several
}

func (r Recipient) deliver(reply []byte) {
	if r.Slot != nil {
		r.Slot.Fill(reply)
	} else {
		r.Func(reply)
	}
}

// pending is a frame that awaits its reply.
type pending struct {
	Recipient
	sent time.Duration
	size int64
}

// pendingQueue is a connection's frames, in the order in which the node answers them.
type pendingQueue struct {
	entries []pending
	start   int // of those not yet answered
}

func (q *pendingQueue) empty() bool { return q.start == len(q.entries) }

func (q *pendingQueue) first() *pending { return &q.entries[q.start] }

func (q *pendingQueue) push(p pending) {
	if len(q.entries) == cap(q.entries) && q.start > len(q.entries)/2 { // a busy connection is never empty
		kept := copy(q.entries, q.entries[q.start:])
		clear(q.entries[kept:])
		*q = pendingQueue{entries: q.entries[:kept]}
	}
	q.entries = append(q.entries, p)
}

func (q *pendingQueue) pop() Recipient {
	r := q.first().Recipient
	q.first().Recipient = Recipient{}
	q.start++
	if q.empty() {
		*q = pendingQueue{entries: q.entries[:0]}
	}
	return r
}

// addTo counts the frames as written or not, given how many of their bytes are unwritten.
func (q *pendingQueue) addTo(n *stats.Node, unwritten int) {
	left := int64(unwritten)
	for _, p := range slices.Backward(q.entries[q.start:]) {
		if left > 0 {
			n.InQueue++
			n.InQueueBytes += p.size
		} else {
			n.OutQueue++
			n.OutQueueBytes += p.size
		}
		left -= p.size
	}
}
