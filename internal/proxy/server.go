// Package proxy is the data path. It owns the event loops, and drives the packages below it, which each do one job.
// It may not reach into their state, and it may not serve a command: that is for the families in families.go.
//
// A loop never waits. A command that cannot go yet stays in its client's buffer, holding nothing, and is routed afresh later.
package proxy

import (
	"cmp"
	"fmt"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/catalog"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/proxy/listener"
	"github.com/ideaproxy/ideaproxy/internal/proxy/script"
)

// shutdownGrace is how long Close waits for commands in flight.
const shutdownGrace = 10 * time.Second

// Options are what a server needs beside its pool's config.
type Options struct {
	pool.Options
	// Threads is the number of event loops. The default is half the cores,
	// which leaves room for the kernel's work on their sockets.
	Threads int
	// MaxRead, if set, caps each read from a socket, so that tests can split frames everywhere.
	MaxRead int
	// Budget is shared by the servers of a process. The default is one of flow.DefaultLimit for this one alone.
	Budget *flow.Budget
}

// Server serves one pool on one address.
type Server struct {
	pool     atomic.Pointer[pool.Pool]
	listener atomic.Pointer[listener.Listener]
	options  Options
	started  time.Time
	loops    []*loop
	running  sync.WaitGroup // the loops, and the TLS bridges that carry their last replies
	closing  sync.Once

	// Shared by the loops.
	lastID  atomic.Int64
	totals  client.Totals
	scripts script.Cache
	reviser catalog.Reviser
}

// Start listens and serves. The pool may not be ready yet; commands wait for it.
func Start(cfg config.Pool, o Options) (_ *Server, err error) {
	o.MaxRead = cmp.Or(o.MaxRead, event.MaxTransfer)
	o.Budget = cmp.Or(o.Budget, flow.NewBudget(flow.DefaultLimit))
	s := &Server{options: o, started: time.Now()}
	p, err := pool.New(cfg, o.Options)
	if err != nil {
		return nil, err
	}
	s.pool.Store(p)
	defer func() {
		if err != nil {
			s.Close()
			err = fmt.Errorf("pool %s: %w", cfg.Name, err)
		}
	}()
	bound, err := listener.Bind(cfg.Listen)
	if err != nil {
		return nil, err
	}
	s.listener.Store(bound)
	if o.Threads <= 0 {
		o.Threads = max(runtime.GOMAXPROCS(0)/2, 1)
	}
	for range o.Threads {
		l, err := newLoop(s)
		if err != nil {
			return nil, err
		}
		s.loops = append(s.loops, l)
		s.running.Go(l.run)
	}
	if err := p.Start(s.followers(p)); err != nil {
		return nil, err
	}
	p.StartChores()
	bound.Serve(s, &s.running)
	return s, nil
}

// Pool is the pool being served.
func (s *Server) Pool() *pool.Pool { return s.pool.Load() }

// Addr is where the server listens.
func (s *Server) Addr() net.Addr { return s.listener.Load().Addr() }

// Close answers the commands already received, and stops.
func (s *Server) Close() {
	s.closing.Do(func() {
		if l := s.listener.Load(); l != nil {
			l.Close()
		}
		for _, l := range s.loops {
			l.events.Post(l.beginShutdown)
		}
		s.running.Wait()
		s.Pool().Close()
	})
}
