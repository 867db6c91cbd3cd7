package proxy

import (
	"runtime/debug"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/command/reach"
	"github.com/ideaproxy/ideaproxy/internal/poll"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// burstBytes of spare buffers are worth returning to the system once they are gone.
const burstBytes = 32 << 20

// loop is one goroutine's share of the clients. Other goroutines reach it only through post.
type loop struct {
	server   *Server
	pool     *pool.Pool
	poller   *poll.Poller
	handlers []handler // by descriptor
	stock    stock
	expected int // bytes of replies on their way, by the clients' guesses
	share    share
	trimmed  int // bytes since memory was last returned
	free     *request

	mail     sync.Mutex
	inbox    []func()
	finished bool

	now                time.Duration // since the server started, as of this turn
	nextTick, nextTrim time.Duration
	deadline           time.Duration // of the shutdown, once begun

	view     *pool.View
	slots    [store.IDSpace]*backend // by node id
	backends []*backend              // those in slots, and retired ones still finishing
	anyNode  int                     // into view.Nodes, in rotation
	barrier  *barrier
	lanes    []*lane

	vocabulary vocabulary
	checker    reach.Checker

	clients   map[*client]struct{}
	touched   []*client  // to serve
	served    []*client  // to flush
	unflushed []*backend // written to this turn
	postponed []*client
	parked    []*client
	nextRetry time.Duration

	lookups   lookups
	handover  *handover
	stats     Stats
	nodeStats map[string]*NodeStats
	sampler   sampler

	// Reused from one command to the next.
	cmd, ahead resp.Command
	keys       [][]byte
	values     int  // that cmd asks for
	noTouch    bool // its client wants keys' access times left alone
	need       need // of keys
	scratch    []byte
	split      splitter
}

func newLoop(s *Server) (*loop, error) {
	poller, err := poll.New()
	if err != nil {
		return nil, err
	}
	l := &loop{server: s, pool: s.Pool(), poller: poller, view: s.Pool().View(), clients: map[*client]struct{}{}}
	l.lookups = newLookups()
	l.vocabulary.learnt = map[string]*command.Spec{}
	l.nodeStats = map[string]*NodeStats{}
	l.stats.Commands = make([]CommandStats, len(commandNames))
	return l, nil
}

// post has the loop run f, and reports false if the loop has ended.
func (l *loop) post(f func()) bool {
	l.mail.Lock()
	defer l.mail.Unlock()
	if l.finished {
		return false
	}
	if l.inbox = append(l.inbox, f); len(l.inbox) == 1 {
		l.poller.Wake()
	}
	return true
}

func (l *loop) run() {
	for range resolvers {
		go l.resolve()
	}
	for l.deadline == 0 || (l.now < l.deadline && l.busy()) {
		l.turn()
	}
	l.finish()
}

// turn reads all that is ready, routes it, and writes each socket once.
func (l *loop) turn() {
	events, err := l.poller.Wait(l.idleFor())
	if err != nil {
		panic(err) // only a bad descriptor or argument, which is a bug
	}
	l.now = time.Since(l.server.started)
	l.refresh()
	l.account()
	for _, e := range events {
		if h := l.handlers[e.FD]; h != nil {
			h.ready(l, e.Ready)
		}
	}
	l.readMail()
	if l.now >= l.nextTick {
		l.tick()
	}
	l.unpark()
	l.resumePostponed()
	l.handOver()

	l.serveClients()
	l.sendLookups()
	l.flushBackends()
	l.flushClients()
	l.review()
	l.passBarrier()
}

func (l *loop) idleFor() time.Duration {
	switch {
	case len(l.touched) > 0 || len(l.unflushed) > 0:
		return 0
	case len(l.postponed) > 0:
		return time.Millisecond
	}
	next := l.nextTick
	if len(l.parked) > 0 {
		next = min(next, l.nextRetry)
	}
	if l.share.reviewing {
		next = min(next, l.share.reviewAt)
	}
	return next - l.now
}

func (l *loop) readMail() {
	l.mail.Lock()
	inbox := l.inbox
	l.inbox = nil
	l.mail.Unlock()
	for _, f := range inbox {
		l.refresh() // what was true when it was posted must be true in the view
		f()
	}
}

func (l *loop) tick() {
	l.nextTick = l.now + min(max(l.pool.Patience/20, time.Millisecond), 100*time.Millisecond)
	l.tendBackends()
	l.tendLanes()
	l.tendVocabulary()
	if l.now >= l.nextTrim {
		l.nextTrim = l.now + time.Second
		// An idle proxy makes no garbage, so the collector would not run by itself.
		freed := l.stock.trim()
		if l.trimmed += freed; l.trimmed > burstBytes && freed < burstBytes/16 {
			l.trimmed = 0
			go debug.FreeOSMemory()
		}
		l.sampler.fade(l.now)
		l.free = nil
		// These point into buffers, and may be as long as the largest command.
		l.ahead = resp.Command{}
		l.cmd, l.keys, l.scratch, l.split, l.lookups.members = resp.Command{}, nil, nil, splitter{}, nil
	}
}

func (l *loop) beginShutdown() {
	l.deadline = l.now + shutdownGrace
	for c := range l.clients {
		c.ready(l, poll.Read) // what has arrived counts as in flight
		c.ended = true
	}
}

func (l *loop) busy() bool {
	for _, b := range l.backends {
		if b.head != nil {
			return true
		}
	}
	return len(l.clients) > 0
}

func (l *loop) finish() {
	l.mail.Lock()
	l.finished = true
	l.mail.Unlock()
	l.readMail()
	for c := range l.clients {
		l.drop(c)
	}
	for _, b := range l.backends {
		l.disconnect(b, "")
	}
	for _, lane := range l.lanes {
		for _, b := range lane.feeds {
			l.disconnect(b, "")
		}
	}
	l.leaveBudget()
	close(l.lookups.out)
	l.poller.Close()
}
