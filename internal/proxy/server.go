// Package proxy is the data path. It owns the event loops, and drives the packages below it, which each do one job.
// It must not reach into their state, and it must not serve a command: that is for the families in families.go.
//
// A loop never waits. A command that cannot go yet stays in its client's buffer, holding nothing, and is routed afresh later.
package proxy

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/catalog"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/proxy/listener"
	"github.com/ideaproxy/ideaproxy/internal/proxy/script"
	"github.com/ideaproxy/ideaproxy/internal/stats"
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

// Admit gives a new client's socket to a loop, or says why it is turned away.
func (s *Server) Admit(fd int, addr, localAddr string) error {
	id := s.lastID.Add(1)
	if err := s.CheckFD(fd); err != nil {
		return err
	}
	cfg := &s.Pool().Config
	if n := s.totals.Connected.Add(1); cfg.ClientConnections > 0 && n > int64(cfg.ClientConnections) {
		s.totals.Connected.Add(-1)
		return listener.ErrFull
	}
	session := client.Session{ID: id, Addr: addr, LocalAddr: localAddr, LoggedIn: cfg.ForClients().Password == ""}
	l := s.loops[(id-1)%int64(len(s.loops))]
	l.events.Post(func() { l.clients.Add(session, fd) })
	return nil
}

// CheckFD says why a client may not keep a descriptor, or is nil. The highest
// numbers are a reserve for the nodes, the directory and the operator. The
// system always gives out the lowest free one, so nothing needs counting, and
// the reserve holds for every pool of the process.
func (s *Server) CheckFD(fd int) error {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return nil
	}
	p := s.Pool()
	limit := int(min(files.Cur, math.MaxInt32))
	perNode := len(s.loops) + 4 // and those of the link and the mover
	if p.Config.NodeTLS != nil {
		perNode += 2 * len(s.loops) // for the bridges
	}
	reserve := min(max(limit/4, 64+perNode*len(p.View().Nodes)), limit/2)
	if fd < limit-reserve {
		return nil
	}
	return fmt.Errorf("the process may open %d files, and keeps the last %d from clients; raise `ulimit -n` or LimitNOFILE", limit, reserve)
}

// Stats adds up what each loop has counted by itself.
func (s *Server) Stats() stats.Snapshot {
	total := stats.Snapshot{ClientConnections: s.ClientCount(), TotalClients: s.lastID.Load()}
	for _, h := range s.Pool().Histories() {
		total.Nodes = append(total.Nodes, stats.Node{Name: h.Name, EjectedAt: h.EjectedAt})
		total.ServerEjects += h.Ejections
	}
	s.onEachLoop(func(l *loop) {
		l.backends.CountQueues()
		total.Add(l.counters)
		total.Buffered += int64(l.events.Buffers.Used())
	})
	return total
}

// Keys merges what each loop has sampled. It waits for no node and no directory.
func (s *Server) Keys() stats.Keys {
	ranking := stats.NewRanking()
	s.onEachLoop(func(l *loop) { ranking.Add(&l.counters.Keys, l.events.Now, l.router.Known) })
	return ranking.Top()
}

// ClientCount is the number of clients connected now.
func (s *Server) ClientCount() int64 { return s.totals.Connected.Load() }

// EachClient runs f for every client, on that client's loop.
func (s *Server) EachClient(f func(*client.Client)) {
	s.onEachLoop(func(l *loop) {
		for c := range l.clients.All() {
			f(c)
		}
	})
}

// onEachLoop runs f on one loop after another, and waits for it. No loop may call it.
func (s *Server) onEachLoop(f func(*loop)) {
	for _, l := range s.loops {
		done := make(chan struct{})
		posted := l.events.Post(func() {
			f(l)
			close(done)
		})
		if posted {
			<-done
		}
	}
}
