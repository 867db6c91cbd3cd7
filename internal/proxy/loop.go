package proxy

import (
	"iter"
	"runtime/debug"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/proxy/route"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// burstBytes of spare buffers are worth returning to the system once they are gone.
const burstBytes = 32 << 20

// loop is one goroutine's share of the clients. It owns the order in which its parts run,
// and nothing else. Other goroutines reach it only through events.Post.
type loop struct {
	events     *event.Loop
	counters   *stats.Counters
	account    *flow.Account
	backends   *backend.Set
	clients    *client.Set
	router     *route.Router
	dispatcher *dispatcher

	barrier  *barrier      // nil unless a mover waits for this loop
	handover *handover     // nil unless a reload does
	deadline time.Duration // of the shutdown, once begun
	nextTrim time.Duration
	trimmed  int // bytes, since memory was last returned to the system
}

func newLoop(s *Server) (*loop, error) {
	events, err := event.NewLoop(s.started, s.options.MaxRead)
	if err != nil {
		return nil, err
	}
	l := &loop{events: events, counters: stats.NewCounters(), dispatcher: &dispatcher{}}
	l.account = s.options.Budget.Open(&events.Buffers)
	l.backends = backend.NewSet(events, s.Pool(), l.counters, s.CheckFD)
	l.clients = client.NewSet(events, s.Pool(), l.dispatcher, l.account, l.counters, &s.totals)
	l.router = route.New(events, l.backends, l.counters, l.dispatcher.Serve)
	l.dispatcher.setUp(s, l)
	return l, nil
}

func (l *loop) run() {
	for l.deadline == 0 || l.events.Now < l.deadline && (l.clients.Len() > 0 || l.backends.Busy()) {
		l.turn()
	}
	l.finish()
}

// turn reads all that is ready, routes it, and writes each socket once.
func (l *loop) turn() {
	l.events.Wait(l.idleFor())
	l.backends.Refresh()
	l.account.Sync()
	l.events.HandleEvents()
	l.runPosted()
	if l.events.Now >= l.events.NextTick {
		l.tick()
	}
	l.clients.Wake()
	l.handOver()

	l.clients.Serve()
	l.router.Flush()
	l.backends.Flush()
	l.clients.Flush()
	l.account.Review(l.events.Now, l)
	l.passBarrier()
}

func (l *loop) idleFor() time.Duration {
	if l.backends.NeedsFlush() {
		return 0
	}
	next := l.events.NextTick
	if at, wanted := l.account.NextReview(); wanted {
		next = min(next, at)
	}
	return l.clients.NextDue(next) - l.events.Now
}

func (l *loop) runPosted() {
	for _, f := range l.events.TakePosted() {
		l.backends.Refresh() // what was true when it was posted must be true in the view
		f()
	}
}

// tick runs whatever depends on time passing.
func (l *loop) tick() {
	now := l.events.Now
	l.events.NextTick = now + min(max(l.backends.Pool().Patience/20, time.Millisecond), 100*time.Millisecond)
	l.backends.Tick()
	runHooks(l.dispatcher.onTick)
	if now >= l.nextTrim {
		l.nextTrim = now + time.Second
		l.counters.Keys.Fade(now)
		l.trim()
	}
}

// trim gives back the memory of a burst.
func (l *loop) trim() {
	l.clients.Trim()
	l.backends.Trim()
	l.router.Trim()
	runHooks(l.dispatcher.onTrim)
	freed := l.events.Buffers.Trim()
	l.trimmed += freed
	// An idle proxy makes no garbage, so the collector would not run by itself.
	if l.trimmed > burstBytes && freed < burstBytes/16 {
		l.trimmed = 0
		go debug.FreeOSMemory()
	}
}

// Usage and Pace let a review of the budget see the clients, and pause the nodes.
func (l *loop) Usage() iter.Seq[flow.Usage] { return l.clients.Usage(l.backends.Arriving()) }
func (l *loop) Pace(on bool) time.Duration  { return l.backends.Pace(on) }

func (l *loop) beginShutdown() {
	l.deadline = l.events.Now + shutdownGrace
	l.clients.StopReading()
}

func (l *loop) finish() {
	l.events.RefusePosts()
	l.runPosted()
	l.clients.Close()
	l.backends.Close()
	runHooks(l.dispatcher.onClose)
	l.account.Close()
	l.router.Close()
	l.events.Close()
}

// barrier waits for the commands that were in flight when the view changed.
type barrier struct {
	waits []func() bool // each reports whether it is over
	done  func()
}

// follower is a loop as one pool sees it. During a reload there are two pools.
type follower struct {
	loop *loop
	pool *pool.Pool
}

func (s *Server) followers(p *pool.Pool) (all []pool.Follower) {
	for _, l := range s.loops {
		all = append(all, follower{l, p})
	}
	return all
}

func (f follower) Changed(c *pool.Change, done func()) {
	l := f.loop
	l.events.Post(func() {
		if l.backends.Pool() != f.pool { // it has no connections of that one's
			done()
			return
		}
		// The families come first: the connections' barrier must wait for the commands that they interrupt.
		waits := l.dispatcher.changed(c)
		waits = append(waits, l.backends.Barrier(c.Barrier))
		l.barrier = &barrier{waits, done} // an earlier one has no mover waiting on it any more
	})
}

func (l *loop) passBarrier() {
	b := l.barrier
	if b == nil {
		return
	}
	b.waits = slices.DeleteFunc(b.waits, func(over func() bool) bool { return over() })
	if len(b.waits) == 0 {
		b.done()
		l.barrier = nil
	}
}
