package flow

import (
	"cmp"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
)

// DefaultLimit lets the largest value through, which is held twice on its way to a node.
const DefaultLimit = 2 << 30

// Fractions of the limit.
const (
	crowdedShare = 32 // from here, windows narrow
	stalledShare = 16 // what the replies of clients who are not reading may take
	shortShare   = 4  // from here, a pause counts as not reading much sooner
)

// syncStep is the least change that is worth telling other loops.
const syncStep = 256 << 10

// Budget limits the bytes that the loops which share it hold for their clients.
type Budget struct {
	limit          int
	used, expected atomic.Int64

	mu       sync.Mutex
	findings map[*Account]findings
}

// NewBudget returns a Budget of so many bytes.
func NewBudget(limit int) *Budget { return &Budget{limit: limit, findings: map[*Account]findings{}} }

// Limit is the budget's size in bytes.
func (b *Budget) Limit() int { return b.limit }

func (b *Budget) exceeds(share int) bool { return int(b.used.Load()) > b.limit/share }

// Account is one loop's copy of the budget, so that a command reads nothing that other loops write.
type Account struct {
	budget   *Budget
	buffers  *buffer.Allocator
	expected int // bytes of replies on their way, by the windows' guesses

	toldUsed, toldExpected int          // as the budget has them
	unreviewed             atomic.Int64 // bytes gained since the last review; other loops read it
	room                   int          // for this loop, before memory is crowded

	reviewAt  time.Duration
	reviewing bool
	unpaced   bool // pausing the fast nodes did not help, so it is off until the queued replies are gone
}

// Open returns the account of a loop that holds what buffers has given out.
func (b *Budget) Open(buffers *buffer.Allocator) *Account {
	a := &Account{budget: b, buffers: buffers}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.findings[a] = findings{}
	return a
}

// Sync tells the budget what the loop holds, and learns what the others do.
func (a *Account) Sync() {
	b := a.budget
	if change := a.buffers.Used() - a.toldUsed; max(change, -change) >= syncStep {
		a.unreviewed.Add(int64(change))
		b.used.Add(int64(change))
		a.toldUsed += change
	}
	if change := a.expected - a.toldExpected; max(change, -change) >= 4*syncStep {
		b.expected.Add(int64(change))
		a.toldExpected += change
	}
	a.room = b.limit/crowdedShare - int(b.used.Load()+b.expected.Load()) + a.toldUsed + a.toldExpected
}

// crowded reports whether the process holds, or expects, enough to be careful.
func (a *Account) crowded() bool { return a.buffers.Used()+a.expected > a.room }

// Close is for a loop that has ended.
func (a *Account) Close() {
	b := a.budget
	b.used.Add(-int64(a.toldUsed))
	b.expected.Add(-int64(a.toldExpected))
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.findings, a)
}

const (
	// A client is not reading if its socket has been full for stallTime, and
	// stallPerByte for each byte of the reply at hand, for which it may need to find room.
	stallTime      = 5 * time.Second
	shortStallTime = 100 * time.Millisecond
	stallPerByte   = 30 * time.Nanosecond

	reviewEvery = 10 * time.Millisecond // while memory is crowded
	leastShed   = 64 << 10              // a client that holds less is never closed for room
	// maxPause is the longest that one node's replies are left unread for another's to catch up.
	maxPause = time.Second
)

// Client is one that a review may close.
type Client interface {
	Closed() bool
	// IsReading tries a write, since a socket is not reported ready until much of its buffer is free.
	IsReading() bool
	Shed(why string, bytes int)
}

// Usage is what one client holds.
type Usage struct {
	Client  Client
	Replies int // bytes, whether arriving, queued or being written
	Other   int // bytes of input, transactions and subscriptions

	Writing   int           // the size of the block that its socket has yet to take, or 0
	LastWrite time.Duration // when its socket last took some

	Queued     int           // bytes of replies that wait for an earlier one
	InFlight   int           // commands
	OldestSent time.Duration // of those
}

// Loop is what a review looks at, and acts on.
type Loop interface {
	Usage() iter.Seq[Usage]
	// Pace stops or resumes reading the nodes whose replies would only queue behind
	// a slower node's. It returns for how long any of them has not been read.
	Pace(on bool) time.Duration
}

// findings are what a loop saw at its last review.
type findings struct {
	stalled   int // bytes of replies, of clients who are not reading
	overdrawn int // bytes, of other clients whose queued replies have overrun their windows
	// The worst rank among the stalled clients, and among all.
	worstStalled, worst float64
}

// suspect is a client that could be closed for room.
type suspect struct {
	client             Client
	bytes              int
	rank               float64
	stalled, overdrawn bool
}

// NextReview says when Review wants to run again, if it does.
func (a *Account) NextReview() (at time.Duration, wanted bool) { return a.reviewAt, a.reviewing }

// Review does nothing unless memory is crowded. It then closes the clients who are not reading if
// they hold over their share, and those who hold most if all together hold over the limit.
//
// When replies turn out far larger than the last, many windows overrun at once. A fast node's replies then
// queue behind a slow one's, and nothing shows whether their clients read. So the fast node is paused.
// If that takes too long, pacing stops, and those clients count as not reading.
func (a *Account) Review(now time.Duration, l Loop) {
	a.Sync()
	b := a.budget
	crowded := b.exceeds(crowdedShare)
	if !crowded && !a.reviewing || now < a.reviewAt {
		return
	}
	a.reviewing = crowded
	a.reviewAt = now + reviewEvery
	var stalled, all []suspect
	var own findings
	if crowded {
		stalled, all, own = a.suspects(now, l)
	}

	b.mu.Lock() // so that two loops do not each shed the same excess
	defer b.mu.Unlock()
	others := b.findingsBeside(a)
	var freed int
	freed, own.worstStalled = a.shed(stalled, own.stalled+others.stalled-b.limit/stalledShare, others.worstStalled, "is not taking its replies")
	own.stalled -= freed
	_, own.worst = a.shed(all, int(b.used.Load())-b.limit, others.worst, "holds the most")
	b.findings[a] = own
	a.unreviewed.Store(0)

	a.unpaced = a.unpaced && slices.ContainsFunc(all, func(s suspect) bool { return s.overdrawn && !s.client.Closed() })
	short := own.overdrawn > 0 && own.overdrawn+others.overdrawn+own.stalled+others.stalled > b.limit/stalledShare
	if l.Pace(short && !a.unpaced) > maxPause {
		a.unpaced = true
	}
}

func (b *Budget) findingsBeside(a *Account) (sum findings) {
	for other, f := range b.findings {
		if other != a {
			sum.stalled += f.stalled
			sum.overdrawn += f.overdrawn
			sum.worstStalled = max(sum.worstStalled, f.worstStalled)
			sum.worst = max(sum.worst, f.worst+float64(other.unreviewed.Load())) // one client may have all that it gained
		}
	}
	return sum
}

func (a *Account) suspects(now time.Duration, l Loop) (stalled, all []suspect, f findings) {
	allowed := stallTime
	if a.budget.exceeds(shortShare) {
		allowed = shortStallTime
	}
	for u := range l.Usage() {
		bytes := u.Replies + u.Other
		if bytes < leastShed {
			continue
		}
		all = append(all, suspect{client: u.Client, bytes: bytes, rank: float64(bytes), overdrawn: u.Queued > windowBytes})
		// Input is not held against a client that is not reading: many write a whole pipeline first.
		if waited := a.stalledFor(u, now, allowed); waited > 0 {
			stalled = append(stalled, suspect{client: u.Client, bytes: u.Replies, rank: float64(u.Replies) * waited.Seconds(), stalled: true})
			f.stalled += u.Replies
		} else if u.Queued > windowBytes {
			f.overdrawn += u.Queued
		}
	}
	return stalled, all, f
}

// stalledFor is how long a client has counted as not reading. It is 0 or less for one that does not.
func (a *Account) stalledFor(u Usage, now, allowed time.Duration) time.Duration {
	switch {
	case u.Writing > 0:
		return now - u.LastWrite - allowed - stallPerByte*time.Duration(u.Writing)
	case a.unpaced && u.Queued > windowBytes:
		return now - u.OldestSent - max(allowed, maxPause) - stallPerByte*time.Duration(u.Queued/u.InFlight)
	}
	return 0
}

// shed closes the worst suspects until the excess is gone, or the rest are far better than
// a rival on another loop. It returns the bytes that it need not count again, and the worst rank left.
func (a *Account) shed(suspects []suspect, excess int, rival float64, why string) (freed int, worst float64) {
	slices.SortFunc(suspects, func(a, b suspect) int { return cmp.Compare(b.rank, a.rank) })
	defer a.Sync()
	for _, s := range suspects {
		if s.client.Closed() {
			continue
		}
		if freed >= excess || s.rank < rival/2 {
			return freed, s.rank
		}
		freed += s.bytes
		if !s.stalled || !s.client.IsReading() {
			s.client.Shed(why, s.bytes)
		}
	}
	return freed, 0
}
