// Package proxy is the data path: event loops that own their clients and their
// connections to the nodes. A loop never waits. A command that cannot go yet
// stays in its client's buffer, holding nothing, and is routed afresh later.
package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/poll"
	"github.com/ideaproxy/ideaproxy/internal/pool"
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
}

// Server serves one pool on one address.
type Server struct {
	pool      atomic.Pointer[pool.Pool]
	maxRead   int
	listener  net.Listener
	loops     []*loop
	accepting sync.WaitGroup
	running   sync.WaitGroup
	closing   sync.Once
	started   time.Time
	clients   atomic.Int64
	lastID    atomic.Int64
	scripts   scripts
}

// Start listens and serves. The pool may not be ready yet; commands wait for it.
func Start(cfg config.Pool, o Options) (_ *Server, err error) {
	s := &Server{started: time.Now(), maxRead: cmp.Or(o.MaxRead, maxTransfer)}
	p, err := pool.New(cfg, o.Options)
	if err != nil {
		return nil, err
	}
	s.pool.Store(p)
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	if s.listener, err = listen(cfg.Listen); err != nil {
		return nil, fmt.Errorf("pool %s: %w", cfg.Name, err)
	}
	if o.Threads <= 0 {
		o.Threads = max(runtime.GOMAXPROCS(0)/2, 1)
	}
	var followers []pool.Follower
	for range o.Threads {
		l, err := newLoop(s)
		if err != nil {
			return nil, err
		}
		s.loops, followers = append(s.loops, l), append(followers, l)
		s.running.Go(l.run)
	}
	if err := s.Pool().Start(followers); err != nil {
		return nil, err
	}
	s.accepting.Go(s.accept)
	return s, nil
}

// Pool is the pool being served.
func (s *Server) Pool() *pool.Pool { return s.pool.Load() }

// Addr is where the server listens.
func (s *Server) Addr() net.Addr { return s.listener.Addr() }

// Close answers the commands already received, and stops.
func (s *Server) Close() {
	s.closing.Do(func() {
		if s.listener != nil {
			s.listener.Close()
		}
		s.accepting.Wait()
		for _, l := range s.loops {
			l.post(l.beginShutdown)
		}
		s.running.Wait()
		s.Pool().Close()
	})
}

func listen(l config.Listen) (net.Listener, error) {
	if l.Network != "unix" {
		return net.Listen(l.Network, l.Address)
	}
	// Remove only what a dead process left: a socket that nobody answers on.
	if info, err := os.Lstat(l.Address); err == nil && info.Mode().Type() == fs.ModeSocket {
		if conn, err := net.Dial("unix", l.Address); err == nil {
			conn.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			os.Remove(l.Address)
		}
	}
	listener, err := net.Listen("unix", l.Address)
	if err == nil && l.Mode != 0 {
		if err = os.Chmod(l.Address, l.Mode); err != nil {
			listener.Close()
			return nil, err
		}
	}
	return listener, err
}

func (s *Server) accept() {
	var complained time.Time
	for turn := 0; ; turn++ {
		conn, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			err = s.admit(conn, s.loops[turn%len(s.loops)])
		}
		if err != nil { // out of file descriptors, most likely
			if time.Since(complained) > 10*time.Second {
				s.Pool().Log.Error("cannot accept clients", "cause", err)
				complained = time.Now()
			}
			time.Sleep(10 * time.Millisecond)
		}
	}
}

func (s *Server) admit(conn net.Conn, l *loop) error {
	if limit := int64(s.Pool().Config.ClientConnections); limit > 0 && s.clients.Load() >= limit {
		_, _ = conn.Write([]byte("-ERR max number of clients reached\r\n")) // a new socket has room for it
		conn.Close()
		return nil
	}
	c := &client{id: s.lastID.Add(1), addr: endpoint(conn.RemoteAddr()), localAddr: endpoint(conn.LocalAddr()), authed: s.Pool().Config.RedisAuth == ""}
	fd, err := poll.Detach(conn)
	if err != nil {
		return err
	}
	s.clients.Add(1)
	l.post(func() { l.adopt(c, fd) })
	return nil
}

// endpoint is an address as CLIENT LIST shows it: a client may name its own unix socket anything.
func endpoint(addr net.Addr) string {
	if addr.Network() == "unix" {
		return "unix:0"
	}
	return addr.String()
}
