package proxy

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// DefaultBuffer lets the largest value through, which is held twice on its way to a node.
const DefaultBuffer = 2 << 30

const (
	crowdedShare = 32 // from this fraction of the limit, windows narrow
	stalledShare = 16 // the fraction that the replies of clients who are not reading may take
	shortShare   = 4  // from this fraction, a pause counts as not reading much sooner

	// A client is not reading if its socket has been full for stallTime, and
	// stallPerByte for each byte of the reply at hand, for which it may need to find room.
	stallTime      = 5 * time.Second
	shortStallTime = 100 * time.Millisecond
	stallPerByte   = 30 * time.Nanosecond

	reviewEvery = 10 * time.Millisecond // while memory is crowded
	shareStep   = 256 << 10             // a smaller change is not worth telling other loops
	leastShed   = 64 << 10              // a client that holds less is never closed for room
	keptExtra   = 64                    // the bytes that go with each name kept for a client
)

// Budget limits the bytes that the servers which share it hold for their clients.
type Budget struct {
	limit          int
	used, expected atomic.Int64

	mu       sync.Mutex
	findings map[*loop]findings
}

// NewBudget returns a Budget of so many bytes.
func NewBudget(limit int) *Budget { return &Budget{limit: limit, findings: map[*loop]findings{}} }

// Limit is the budget's size in bytes.
func (b *Budget) Limit() int { return b.limit }

// findings are what a loop saw at its last review.
type findings struct {
	stalled int // bytes of replies, of clients who are not reading
	piled   int // bytes, of other clients whose queued replies overran their windows
	// The worst rank among those clients, and among all.
	worstStalled, worst float64
}

// share is a loop's copy of the budget, so that a command reads nothing shared.
type share struct {
	used, expected int // as last told
	room           int // for this loop, before memory is crowded
	reviewAt       time.Duration
	reviewing      bool
	gaveUp         bool // on pacing, until the pile is gone
}

// account tells the budget what the loop holds, and learns what the others do.
func (l *loop) account() {
	b, s := l.server.options.Budget, &l.share
	if change := l.stock.used - s.used; max(change, -change) >= shareStep {
		b.used.Add(int64(change))
		s.used = l.stock.used
	}
	if change := l.expected - s.expected; max(change, -change) >= 4*shareStep {
		b.expected.Add(int64(change))
		s.expected = l.expected
	}
	s.room = b.limit/crowdedShare - int(b.used.Load()+b.expected.Load()) + s.used + s.expected
}

// leaveBudget is for a loop that has ended.
func (l *loop) leaveBudget() {
	b := l.server.options.Budget
	b.used.Add(-int64(l.share.used))
	b.expected.Add(-int64(l.share.expected))
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.findings, l)
}

// keep charges for bytes held outside the stock's blocks, or gives them back.
func (l *loop) keep(c *client, bytes int) {
	c.kept += bytes
	l.stock.used += bytes
}

func keptSize(names [][]byte) (bytes int) {
	for _, name := range names {
		bytes += len(name) + keptExtra
	}
	return bytes
}

// suspect is a client that could be closed for room.
type suspect struct {
	client  *client
	bytes   int
	rank    float64
	stalled bool
}

// review is the backstop behind the windows. It closes the clients who are not reading if they
// hold over their share, and then those who hold most if all hold over the limit.
func (l *loop) review() {
	l.account()
	b, s := l.server.options.Budget, &l.share
	crowded := int(b.used.Load()) > b.limit/crowdedShare
	if !crowded && !s.reviewing || l.now < s.reviewAt {
		return
	}
	s.reviewing, s.reviewAt = crowded, l.now+reviewEvery
	var stalled, all []suspect
	var own, others findings
	if crowded {
		stalled, all, own.piled = l.suspects()
	}

	b.mu.Lock() // so that two loops do not each shed the same excess
	defer b.mu.Unlock()
	for other, f := range b.findings {
		if other != l {
			others = findings{others.stalled + f.stalled, others.piled + f.piled, max(others.worstStalled, f.worstStalled), max(others.worst, f.worst)}
		}
	}
	for _, s := range stalled {
		own.stalled += s.bytes
	}
	shed, worst := l.shed(stalled, own.stalled+others.stalled-b.limit/stalledShare, others.worstStalled, "is not taking its replies")
	own.stalled, own.worstStalled = own.stalled-shed, worst
	_, own.worst = l.shed(all, int(b.used.Load())-b.limit, others.worst, "holds the most")
	b.findings[l] = own
	s.gaveUp = s.gaveUp && slices.ContainsFunc(all, func(s suspect) bool { return s.client.open && s.client.queued > window })
	l.pace(own.piled > 0 && own.piled+others.piled+own.stalled+others.stalled > b.limit/stalledShare)
}

func (l *loop) suspects() (stalled, all []suspect, piled int) {
	arriving := map[*client]int{}
	for _, b := range l.backends {
		if b.in.b != nil && b.head != nil {
			arriving[cmp.Or(b.head.owner(), b.owner)] += cap(b.in.b)
		}
	}
	allowed := stallTime
	if b := l.server.options.Budget; int(b.used.Load()) > b.limit/shortShare {
		allowed = shortStallTime
	}
	for c := range l.clients {
		// Input is not held against a client that is not reading: many write a whole pipeline first.
		replies := cap(c.out.b) + c.backlog.bytes + c.queued + arriving[c]
		bytes := replies + cap(c.in.b) + c.kept
		if bytes < leastShed {
			continue
		}
		all = append(all, suspect{c, bytes, float64(bytes), false})
		if waited := l.stalledFor(c, allowed); waited > 0 {
			stalled = append(stalled, suspect{c, replies, float64(replies) * waited.Seconds(), true})
		} else if c.queued > window {
			piled += c.queued
		}
	}
	return stalled, all, piled
}

// stalledFor is how long a client has counted as not reading. It is 0 or less for one that does not.
func (l *loop) stalledFor(c *client, allowed time.Duration) time.Duration {
	switch {
	case c.out.len() > 0:
		return l.now - c.took - allowed - stallPerByte*time.Duration(cap(c.out.b))
	case l.share.gaveUp && c.queued > window:
		return l.now - c.head.sent - max(allowed, maxPause) - stallPerByte*time.Duration(c.queued/c.inFlight)
	}
	return 0
}

var replyNoRoom = resp.AppendError(nil, "ERR the proxy's buffers are full; see --max-buffer-mib")

// shed closes the worst suspects until the excess is gone, or the rest are far better than
// a rival on another loop. It returns the bytes that it need not count again, and the worst rank left.
func (l *loop) shed(suspects []suspect, excess int, rival float64, why string) (freed int, worst float64) {
	slices.SortFunc(suspects, func(a, b suspect) int { return cmp.Compare(b.rank, a.rank) })
	defer l.account()
	for _, s := range suspects {
		c := s.client
		if !c.open {
			continue
		}
		if freed >= excess || s.rank < rival/2 {
			return freed, s.rank
		}
		if freed += s.bytes; s.stalled && l.isReading(c) {
			continue
		}
		l.pool.Log.Warn("buffers are short: closing a client that "+why, "client", c.addr, "bytes", s.bytes)
		if c.head == nil && c.out.len() == 0 {
			l.writeNow(&c.socket, replyNoRoom)
		}
		l.stats.Shed++
		l.drop(c)
	}
	return freed, 0
}

// isReading tries a write, since a socket is not reported ready until much of its buffer is free.
func (l *loop) isReading(c *client) bool {
	l.touch(c)
	return l.drainReplies(c) == nil && c.took == l.now
}
