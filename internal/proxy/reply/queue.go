// Package reply keeps one client's replies in the order of its commands, however the nodes answer. It owns each reply
// from its arrival until the client's socket has taken it. It must not look inside a reply, or know of a node.
package reply

import (
	"time"

	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
)

// maxHeld is the bytes of replies that may be held for one client, before it is closed.
const maxHeld = 1 << 30

// Owner is the client of a Queue.
type Owner interface {
	// Answered is told of each command's whole reply as it arrives, in any order.
	Answered(t *Ticket, reply []byte)
	// Touch is called when there is something to write, or the queue has overrun.
	Touch()
	// Send writes what the socket takes of data now.
	Send(data []byte) (int, error)
}

type state uint8

const (
	open    state = iota
	overrun       // the client has missed replies or messages, and must be closed
	closed
)

// Queue is a client's replies: those that are ready to write, and behind them the slots of those that are still due.
type Queue struct {
	owner Owner
	loop  *event.Loop
	free  *FreeList
	state state

	head, tail *Slot // oldest first; head is never done
	inFlight   int
	queued     int  // bytes of replies that wait for earlier ones, or for their other parts
	exclusive  bool // see RunAlone

	out       buffer.Buffer // being written
	backlog   buffer.Chain  // behind out, which is not empty then
	lastWrite time.Duration // when out was last empty, or the socket took some of it
	burst     time.Duration // when the command last answered was sent
}

// NewQueue returns an empty queue, which must not be copied once it is used.
func NewQueue(owner Owner, loop *event.Loop, free *FreeList) Queue {
	return Queue{owner: owner, loop: loop, free: free}
}

// InFlight is the number of slots that have not been passed on.
func (q *Queue) InFlight() int { return q.inFlight }

// Queued is the bytes of replies that wait for an earlier one.
func (q *Queue) Queued() int { return q.queued }

// Last returns the newest slot if its reply is still due, or else nil.
func (q *Queue) Last() *Slot {
	if q.head == nil || q.tail.done {
		return nil
	}
	return q.tail
}

// RunAlone keeps the client's next command back until every reply that is due now has come.
func (q *Queue) RunAlone() { q.exclusive = true }

// RunningAlone reports whether that is still so.
func (q *Queue) RunningAlone() bool { return q.exclusive }

// Add takes the next place in the order.
func (q *Queue) Add() *Slot {
	s := q.free.take(q)
	if q.head == nil {
		q.head = s
	} else {
		q.tail.next = s
	}
	q.tail = s
	q.inFlight++
	return s
}

// Push adds a reply that the proxy has made itself.
func (q *Queue) Push(reply []byte) {
	if q.head == nil {
		q.Interject(reply)
	} else {
		q.accept(q.Add(), reply)
	}
}

// accept keeps a slot's reply if an earlier one is due. Otherwise it passes it on, with all that waited for it.
// The reply may already be in s.reply.
func (q *Queue) accept(s *Slot, reply []byte) {
	if q.state != open || q.Unsent()+q.queued > maxHeld {
		reply = nil
		q.loop.Buffers.Release(&s.reply)
		q.Overrun()
	}
	if s != q.head {
		q.queued += len(reply)
		if s.reply.Cap() == 0 {
			q.loop.Buffers.Write(&s.reply, reply)
		}
		s.done = true
		return
	}
	for {
		switch {
		case q.state != open:
		case s.reply.Len() < buffer.Chunk:
			q.Interject(reply)
		default:
			q.outputBlock(&s.reply)
		}
		q.head = s.next
		q.burst = s.sent
		q.inFlight--
		q.free.recycle(s)
		s = q.head
		if s == nil || !s.done {
			q.exclusive = q.exclusive && s != nil
			q.owner.Touch()
			return
		}
		reply = s.reply.Bytes()
		q.queued -= len(reply)
	}
}

// Overrun gives up on the client's replies, and has it closed.
func (q *Queue) Overrun() {
	if q.state == open {
		q.state = overrun
		q.owner.Touch()
	}
}

// HasOverrun reports whether the client must be closed.
func (q *Queue) HasOverrun() bool { return q.state == overrun }

// Closed reports whether the client has gone.
func (q *Queue) Closed() bool { return q.state == closed }

// Close frees the replies that have come. The slots that are due stay, and drop what they are given.
func (q *Queue) Close() {
	q.state = closed
	buffers := &q.loop.Buffers
	buffers.Release(&q.out)
	for q.backlog.Len() > 0 {
		b := q.backlog.Pop()
		buffers.Release(&b)
	}
	for s := q.head; s != nil; s = s.next {
		buffers.Release(&s.reply)
		if s.join != nil {
			for _, part := range s.join.parts {
				buffers.Release(&part.reply)
			}
		}
	}
}

// Large is the size from which a copy costs more than a write of its own.
const Large = 32 << 10

// burstWait is the longest that ready replies wait for the rest of their pipeline's.
const burstWait = 2 * time.Millisecond

// Unsent is the bytes that are ready, and that the socket has not taken.
func (q *Queue) Unsent() int { return q.out.Len() + q.backlog.Len() }

// Interject makes data ready to write, ahead of the replies that are still due. Published messages come this way.
func (q *Queue) Interject(data []byte) {
	buffers := &q.loop.Buffers
	if q.out.Cap() == 0 {
		if len(data) >= Large {
			n, _ := q.owner.Send(data) // an error comes again with the rest
			data = data[n:]
		}
		if len(data) == 0 {
			return
		}
		q.lastWrite = q.loop.Now
		buffers.Reserve(&q.out, min(max(len(data), 4<<10), buffer.Chunk))
	}
	if q.backlog.Len() == 0 {
		// out grows to a Chunk, and no further, since growing copies it.
		n := min(len(data), len(q.out.Room())+max(buffer.Chunk-q.out.Cap(), 0))
		buffers.Write(&q.out, data[:n])
		data = data[n:]
	}
	if len(data) > 0 {
		q.backlog.Write(buffers, data)
	}
}

// outputBlock is Interject without the copy. It takes the block.
func (q *Queue) outputBlock(b *buffer.Buffer) {
	if q.out.Cap() == 0 {
		q.out = *b
		q.lastWrite = q.loop.Now
	} else {
		q.backlog.Push(*b)
	}
	*b = buffer.Buffer{}
}

// Flush writes until the socket is full, or has had its share of the turn.
func (q *Queue) Flush() error {
	for written := 0; written < event.MaxTransfer; {
		n, err := q.owner.Send(q.out.Bytes())
		if n > 0 {
			q.loop.Buffers.Consume(&q.out, n)
			q.lastWrite = q.loop.Now
			written += n
		}
		if q.out.Len() > 0 || q.backlog.Len() == 0 {
			return err
		}
		q.out = q.backlog.Pop()
	}
	return nil
}

// MidBurst reports whether a few replies to a pipeline are ready, and the other nodes' are due any moment.
// They are then worth holding back, since each write to the client costs more than they all do.
func (q *Queue) MidBurst() bool {
	return q.head != nil && q.head.sent == q.burst && q.out.Len() > 0 && q.out.Len() < Large && !q.BurstOver()
}

// BurstOver reports whether ready replies have been held back for long enough.
func (q *Queue) BurstOver() bool { return q.loop.Now >= q.burst+burstWait }

// Output returns the length and the size of the block that is being written.
func (q *Queue) Output() (length, size int) { return q.out.Len(), q.out.Cap() }

// Usage says what the queue holds, for a review of the budget.
func (q *Queue) Usage() flow.Usage {
	u := flow.Usage{
		Replies: q.out.Cap() + q.backlog.Len() + q.queued, Writing: q.out.Cap(), LastWrite: q.lastWrite,
		Queued: q.queued, InFlight: q.inFlight,
	}
	if q.head != nil {
		u.OldestSent = q.head.sent
	}
	return u
}
