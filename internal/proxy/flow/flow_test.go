package flow

import (
	"iter"
	"slices"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
)

func newAccount(limit int) *Account {
	a := NewBudget(limit).Open(&buffer.Allocator{})
	a.Sync()
	return a
}

// pipeline sends reads until the window is shut, answers them all with replies of one size, and returns how many went.
func pipeline(w *Window, size int) int {
	var charges []Charge
	for w.Admits(len(charges), 0) {
		charges = append(charges, w.Charge(1))
	}
	for _, c := range charges {
		w.Credit(c, size, true)
	}
	return len(charges)
}

func TestAWindowOpensForSmallRepliesAndNarrowsForLargeOnes(t *testing.T) {
	a := newAccount(DefaultLimit)
	w := NewWindow(a)
	if n := pipeline(&w, 10); n != firstDepth {
		t.Errorf("a new client had %d in flight", n)
	}
	for range 20 {
		pipeline(&w, 10)
	}
	if n := pipeline(&w, windowBytes/2); n != MaxDepth {
		t.Errorf("after small replies it had %d", n)
	}
	if n := pipeline(&w, 10); n != 2 {
		t.Errorf("after replies of half a window it had %d", n)
	}
	if a.expected != 0 {
		t.Errorf("%d bytes are still expected", a.expected)
	}
}

func TestOneCommandMayAlwaysGoHoweverCrowdedMemoryIs(t *testing.T) {
	a := newAccount(64 << 20)
	a.buffers.Charge(60 << 20)
	w := NewWindow(a)
	if n := pipeline(&w, windowBytes); n != 1 {
		t.Errorf("%d in flight", n)
	}
}

func TestABulkLoadNeedNotReadWhileItsInputIsTheLarger(t *testing.T) {
	w := NewWindow(newAccount(DefaultLimit))
	w.Charge(0)
	if w.MustRead(MaxUnsent, 2*MaxUnsent) || !w.MustRead(MaxUnsent, MaxUnsent) {
		t.Error("a client that only writes")
	}
	w.Charge(1)
	if !w.MustRead(MaxUnsent, 2*MaxUnsent) || w.MustRead(MaxUnsent-1, 0) {
		t.Error("a client that reads values")
	}
}

// holder is a client that holds memory, as a review sees it.
type holder struct {
	buffers *buffer.Allocator
	usage   Usage
	reading bool
	shed    string
}

func (h *holder) Closed() bool    { return h.shed != "" }
func (h *holder) IsReading() bool { return h.reading }
func (h *holder) Shed(why string, _ int) {
	h.shed = why
	h.buffers.Charge(-h.usage.Replies - h.usage.Other)
}

// holders is a loop, as a review sees it.
type holders struct {
	account *Account
	all     []*holder
	pacing  bool
	paused  time.Duration
}

func (l *holders) add(u Usage) *holder {
	h := &holder{buffers: l.account.buffers, usage: u}
	h.usage.Client = h
	h.buffers.Charge(u.Replies + u.Other)
	l.all = append(l.all, h)
	return h
}

func (l *holders) Usage() iter.Seq[Usage] {
	var all []Usage
	for _, h := range l.all {
		if !h.Closed() {
			all = append(all, h.usage)
		}
	}
	return slices.Values(all)
}

func (l *holders) Pace(on bool) time.Duration {
	l.pacing = on
	if !on {
		return 0
	}
	return l.paused
}

func TestOnlyClientsThatDoNotReadAreClosedWhileThereIsRoom(t *testing.T) {
	l := &holders{account: newAccount(320 << 20)} // those that do not read may hold 20 MiB
	worst := l.add(Usage{Replies: 15 << 20, Writing: 1024})
	lesser := l.add(Usage{Replies: 10 << 20, Writing: 1024})
	writer := l.add(Usage{Other: 30 << 20})
	l.account.Review(stallTime-time.Second, l)
	if worst.Closed() {
		t.Fatal("closed before its time")
	}
	worst.reading = true
	l.account.Review(stallTime+time.Second, l)
	if worst.Closed() || lesser.Closed() {
		t.Fatal("closed although the worst had begun to read")
	}
	worst.reading = false
	l.account.Review(stallTime+2*time.Second, l)
	if worst.shed != "is not taking its replies" || lesser.Closed() || writer.Closed() {
		t.Errorf("closed: %q, %q, %q", worst.shed, lesser.shed, writer.shed)
	}
}

func TestOverTheLimitTheLargestIsClosedOnWhicheverLoopItIs(t *testing.T) {
	budget := NewBudget(100 << 20)
	one, other := &holders{account: budget.Open(&buffer.Allocator{})}, &holders{account: budget.Open(&buffer.Allocator{})}
	large := other.add(Usage{Other: 90 << 20})
	other.account.Review(time.Second, other)
	small := one.add(Usage{Other: 20 << 20})
	one.account.Review(time.Second, one)
	other.account.Review(2*time.Second, other)
	if small.Closed() || large.shed != "holds the most" {
		t.Errorf("closed: %q, %q", small.shed, large.shed)
	}
	one.account.Close()
	other.account.Close()
	if used := budget.used.Load(); used != 0 {
		t.Errorf("ended loops leave %d bytes in the budget", used)
	}
}

func TestALoopSparesItsClientsUntilAnotherHasReviewedWhatItGained(t *testing.T) {
	budget := NewBudget(100 << 20)
	one, other := &holders{account: budget.Open(&buffer.Allocator{})}, &holders{account: budget.Open(&buffer.Allocator{})}
	small := one.add(Usage{Other: 1 << 20})
	large := other.add(Usage{Other: 200 << 20})
	other.account.Sync()
	one.account.Review(time.Second, one)
	other.account.Review(time.Second, other)
	if small.Closed() || !large.Closed() {
		t.Errorf("closed: %q, %q", small.shed, large.shed)
	}
}

func TestFastNodesArePausedForASlowOneButNotForEver(t *testing.T) {
	l := &holders{account: newAccount(320 << 20), paused: maxPause + 1}
	waiting := l.add(Usage{Replies: 30 << 20, Queued: 30 << 20, InFlight: 30})
	l.account.Review(time.Second, l)
	if !l.pacing {
		t.Fatal("no node was paused")
	}
	l.account.Review(2*time.Second, l)
	if l.pacing || waiting.Closed() {
		t.Fatalf("after too long a pause: pacing %v, closed %q", l.pacing, waiting.shed)
	}
	l.account.Review(2*stallTime, l)
	if !waiting.Closed() {
		t.Error("the client still holds its replies")
	}
}
