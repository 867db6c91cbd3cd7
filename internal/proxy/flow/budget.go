package flow

import (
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

	toldUsed, toldExpected int // as the budget has them
	room                   int // for this loop, before memory is crowded

	reviewAt  time.Duration
	reviewing bool
	unpaced   bool // pausing the fast nodes did not help, so it is off until the queued replies are gone
}

// Open returns the account of a loop that holds what buffers has given out.
func (b *Budget) Open(buffers *buffer.Allocator) *Account {
	return &Account{budget: b, buffers: buffers}
}

// Sync tells the budget what the loop holds, and learns what the others do.
func (a *Account) Sync() {
	b := a.budget
	if change := a.buffers.Used() - a.toldUsed; max(change, -change) >= syncStep {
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
