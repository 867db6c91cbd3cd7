package backend

import (
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/proxy/reply"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// keptPending is the most entries that an empty queue keeps room for.
const keptPending = 1 << 16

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
		if cap(q.entries) > keptPending {
			q.entries = nil
		}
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
