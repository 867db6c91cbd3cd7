// Package redistest owns the real Redis servers that tests run on loopback, and the faults to put
// between them. Only tests may import it, and everything it starts ends with the test.
package redistest

import (
	"context"
	"net/url"
	"slices"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/redisproc"
)

// Server is one redis-server. Its methods fail the test on any error.
type Server struct {
	Addr   string
	Client *redis.Client // RESP2; never retries; knows the --requirepass, if any

	t       testing.TB
	proc    *redisproc.Server
	program program
}

// Start runs a server with DEBUG enabled and any extra redis-server arguments.
// It is the redis-server on PATH, unless IDEAPROXY_TEST_SERVER names others.
func Start(t testing.TB, args ...string) *Server {
	t.Helper()
	return start(t, nextProgram(t), args)
}

// StartLike is Start with the same program as another server. A replica needs
// it, since it may be unable to load the snapshot of another version.
func StartLike(t testing.TB, other *Server, args ...string) *Server {
	t.Helper()
	return start(t, other.program, args)
}

func start(t testing.TB, p program, args []string) *Server {
	t.Helper()
	proc, err := p.start(append([]string{"--enable-debug-command", "yes"}, args...))
	Must(t, err)
	options := &redis.Options{
		Addr:                  proc.Addr,
		Protocol:              2,
		MaxRetries:            -1,
		DialerRetries:         1,
		ReadTimeout:           waitTimeout,
		ContextTimeoutEnabled: true,
		DisableIdentity:       true,
	}
	if i := slices.Index(args, "--requirepass"); i >= 0 && i+1 < len(args) {
		options.Password = args[i+1]
	}
	s := &Server{Addr: proc.Addr, Client: redis.NewClient(options), t: t, proc: proc, program: p}
	t.Cleanup(func() {
		s.Client.Close()
		if err := proc.Stop(); err != nil {
			t.Error(err)
		}
	})
	return s
}

// StartN runs n servers with the same arguments.
func StartN(t testing.TB, n int, args ...string) []*Server {
	t.Helper()
	servers := make([]*Server, n)
	for i := range servers {
		servers[i] = Start(t, args...)
	}
	return servers
}

// URL returns the server's redis:// address, with its password if it has one.
func (s *Server) URL() string {
	u := url.URL{Scheme: "redis", Host: s.Addr}
	if password := s.Client.Options().Password; password != "" {
		u.User = url.UserPassword("", password)
	}
	return u.String()
}

// Kill ends the server with SIGKILL.
func (s *Server) Kill() { s.proc.Kill() }

// Restart kills the server if it is running, starts it on the same port and
// directory, and returns once it answers.
func (s *Server) Restart() {
	s.t.Helper()
	Must(s.t, s.proc.Restart())
	// After many failed dials go-redis fails at once until its own probe succeeds.
	Eventually(s.t, "the client reconnects", func() bool {
		err := s.Client.Ping(context.Background()).Err()
		return err == nil || redis.IsAuthError(err)
	})
}

// Pause freezes the server with SIGSTOP and returns once it has stopped.
func (s *Server) Pause() {
	s.t.Helper()
	Must(s.t, s.proc.Pause())
}

// Resume undoes Pause.
func (s *Server) Resume() {
	s.t.Helper()
	Must(s.t, s.proc.Resume())
}

// Keys returns the server's DBSIZE.
func (s *Server) Keys() int64 {
	s.t.Helper()
	n, err := s.Client.DBSize(context.Background()).Result()
	Must(s.t, err)
	return n
}
