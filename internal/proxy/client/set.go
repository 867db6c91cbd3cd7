package client

import (
	"iter"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/poll"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/proxy/reply"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// Server gives meaning to the clients' commands.
type Server interface {
	// Serve dispatches a client's commands for as long as Client.Next has one.
	Serve(*Client)
	// Forget frees whatever is kept for a client that has gone.
	Forget(*Client)
}

// Totals are counted over all the loops of a server.
type Totals struct {
	Connected atomic.Int64 // whoever admits a client adds it, and its Set takes it off
	Jobs      atomic.Int64 // running off the loops
}

// Set is one loop's clients.
type Set struct {
	loop     *event.Loop
	pool     *pool.Pool
	server   Server
	account  *flow.Account
	counters *stats.Counters
	totals   *Totals
	slots    reply.FreeList

	clients   map[*Client]struct{}
	touched   []*Client // to serve
	served    []*Client // to flush
	postponed []*Client // whose flush is put off
	sleepers  []*Client
	nextWake  time.Duration // of the first sleeper
	paused    bool
}

// NewSet returns a set with no clients.
func NewSet(loop *event.Loop, p *pool.Pool, server Server, account *flow.Account, counters *stats.Counters, totals *Totals) *Set {
	return &Set{loop: loop, pool: p, server: server, account: account, counters: counters, totals: totals, clients: map[*Client]struct{}{}}
}

// New returns a client that has no socket, and is not yet in the set.
func (s *Set) New(session Session) *Client {
	c := &Client{Session: session, set: s, window: flow.NewWindow(s.account), joined: s.loop.Now, heard: s.loop.Now}
	c.Replies = reply.NewQueue(c, s.loop, &s.slots)
	return c
}

// Add takes over a new client's socket.
func (s *Set) Add(session Session, fd int) {
	c := s.New(session)
	if err := c.socket.Open(s.loop, fd, c); err != nil {
		s.pool.Log.Error("cannot watch a client", "cause", err)
		s.totals.Connected.Add(-1)
		return
	}
	s.clients[c] = struct{}{}
}

// Len is the number of clients.
func (s *Set) Len() int { return len(s.clients) }

// All yields the clients, in no order.
func (s *Set) All() iter.Seq[*Client] { return maps.Keys(s.clients) }

// NextDue returns when the clients next need a turn, or else the given time.
func (s *Set) NextDue(latest time.Duration) time.Duration {
	switch {
	case len(s.touched) > 0:
		return s.loop.Now
	case len(s.postponed) > 0:
		return s.loop.Now + time.Millisecond
	case len(s.sleepers) > 0:
		return min(latest, s.nextWake)
	}
	return latest
}

// Wake touches the clients whose sleep is over, and those whose replies have been held back for long enough.
func (s *Set) Wake() {
	if len(s.sleepers) > 0 && s.loop.Now >= s.nextWake {
		s.wakeSleepers()
	}
	s.postponed = slices.DeleteFunc(s.postponed, func(c *Client) bool {
		unsent := c.Replies.Unsent() > 0
		c.postponed = unsent && !c.Replies.BurstOver()
		if unsent && !c.postponed { // a slow node must not hold back the replies of the others
			c.Touch()
		}
		return !c.postponed
	})
}

func (s *Set) wakeSleepers() {
	s.nextWake = s.loop.Now + time.Hour
	s.sleepers = slices.DeleteFunc(s.sleepers, func(c *Client) bool {
		switch {
		case c.Closed():
		case c.wait.until > s.loop.Now:
			s.nextWake = min(s.nextWake, c.wait.until)
			return false
		case c.wait.state == lingering:
			c.close()
		default:
			c.Resume()
		}
		return true
	})
}

// Serve has the commands of every touched client dispatched.
func (s *Set) Serve() {
	for i := 0; i < len(s.touched); i++ { // serving one client may touch another
		c := s.touched[i]
		s.server.Serve(c)
		c.touched = false
	}
	s.served, s.touched = s.touched, s.served[:0]
}

// Flush writes once to each client that was served.
func (s *Set) Flush() {
	for _, c := range s.served {
		switch {
		case c.Closed():
		case c.wait.state != running || !c.Replies.MidBurst():
			c.flush()
		case !c.postponed:
			c.postponed = true
			s.postponed = append(s.postponed, c)
		}
	}
	clear(s.served)
}

// Pause stops all dispatch, until SwitchPool.
func (s *Set) Pause() { s.paused = true }

// SwitchPool goes on with another pool.
func (s *Set) SwitchPool(p *pool.Pool) {
	s.pool = p
	s.paused = false
	for c := range s.clients {
		c.Touch()
	}
}

// Usage yields what each client holds, given the bytes of the replies that are still arriving.
func (s *Set) Usage(arriving map[*reply.Queue]int) iter.Seq[flow.Usage] {
	return func(yield func(flow.Usage) bool) {
		for c := range s.clients {
			u := c.Replies.Usage()
			u.Client = c
			u.Replies += arriving[&c.Replies]
			u.Other = c.socket.In.Cap() + c.kept
			if !yield(u) {
				return
			}
		}
	}
}

// Trim gives back the memory of a burst of commands.
func (s *Set) Trim() { s.slots = reply.FreeList{} }

// StopReading begins a shutdown. What has arrived is still served, and each client is closed after its last reply.
func (s *Set) StopReading() {
	for c := range s.clients {
		c.Ready(poll.Read)
		c.ended = true
	}
}

// Close closes every client now.
func (s *Set) Close() {
	for c := range s.clients {
		c.close()
	}
}
