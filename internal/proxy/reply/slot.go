package reply

import (
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// Slot is the place of one reply, or of one part of it. It must be filled exactly once, and not used afterwards.
type Slot struct {
	Ticket

	queue *Queue
	next  *Slot // in the queue, or the free list
	sent  time.Duration
	done  bool
	reply buffer.Buffer // once done, while earlier replies are still due
	join  *Join         // that this is the whole of, or a part
}

// Ticket is what the owner needs to know of a command when its reply comes. The queue only carries it.
type Ticket struct {
	Spec   *command.Spec
	Began  time.Duration
	Charge flow.Charge
	Sample *stats.Sample // nil unless the key's size is being sampled
}

// Fill gives the slot its reply, which it copies if it has to keep it.
func (s *Slot) Fill(reply []byte) {
	q, join := s.queue, s.join
	if join == nil {
		q.owner.Answered(&s.Ticket, reply)
	}
	q.accept(s, reply)
	if join != nil {
		join.partDone()
	}
}

// FillBlock is Fill for a reply that is too large to copy. The slot takes the block.
func (s *Slot) FillBlock(b buffer.Buffer) {
	s.reply = b
	s.Fill(b.Bytes())
}

// Queue returns the queue that the reply is for.
func (s *Slot) Queue() *Queue { return s.queue }

// RunsAhead reports whether the reply would join many others that wait for an earlier one.
func (s *Slot) RunsAhead() bool {
	q := s.queue
	return q.state != closed && q.queued >= flow.MaxUnsent && s != q.head && (s.join == nil || s.join.whole != q.head)
}

// FreeList keeps one loop's spare slots, so that a command allocates none. The zero value is empty.
type FreeList struct {
	first *Slot
}

func (f *FreeList) take(q *Queue) *Slot {
	s := f.first
	if s == nil {
		s = &Slot{}
	}
	f.first = s.next
	s.next = nil
	s.queue = q
	s.sent = q.loop.Now
	return s
}

func (f *FreeList) recycle(s *Slot) {
	if s.reply.Cap() > 0 {
		s.queue.loop.Buffers.Release(&s.reply)
	}
	*s = Slot{next: f.first}
	f.first = s
}

// Merger makes one reply out of those to the parts of a command.
type Merger interface {
	// Merge appends the reply to dst. It may change parts.
	Merge(dst *buffer.Buffer, parts [][]byte)
	// Done is called last, whether or not Merge was. The Join may then be used again.
	Done()
}

// Join waits for the parts of one slot's reply. The zero value is ready for Begin.
type Join struct {
	whole   *Slot
	merger  Merger
	parts   []*Slot
	replies [][]byte
	left    int // parts that are due, and one more until End
}

// Begin makes whole's reply that of the parts which are added before End.
func (j *Join) Begin(whole *Slot, m Merger) {
	whole.join = j
	*j = Join{whole: whole, merger: m, parts: j.parts[:0], replies: j.replies[:0], left: 1}
}

// AddPart returns the slot for one more part.
func (j *Join) AddPart() *Slot {
	q := j.whole.queue
	part := q.free.take(q)
	part.join = j
	j.parts = append(j.parts, part)
	j.left++
	return part
}

// End says that no more parts are added. If there were none, it merges at once.
func (j *Join) End() { j.partDone() }

func (j *Join) partDone() {
	j.left--
	if j.left > 0 {
		return
	}
	whole, q := j.whole, j.whole.queue
	for _, part := range j.parts {
		j.replies = append(j.replies, part.reply.Bytes())
		q.queued -= part.reply.Len()
	}
	if q.state == open {
		j.merger.Merge(&whole.reply, j.replies)
	}
	clear(j.replies) // or a spare Join would keep huge blocks alive
	for _, part := range j.parts {
		q.free.recycle(part)
	}
	whole.join = nil
	whole.Fill(whole.reply.Bytes())
	j.merger.Done()
}
