package reply

import (
	"time"

	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
)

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
