package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/proxy"
)

const (
	ioTimeout    = 10 * time.Second // to read a request, or write a line of a job's stream
	queryTimeout = 20 * time.Second // for status and locate
	closeGrace   = 5 * time.Second
)

var errStopping = errors.New("the proxy is shutting down")

// Options set up a Server.
type Options struct {
	Token   string       // if set, the guarded routes need it of everyone; if not, they answer loopback only
	Metrics http.Handler // served at /metrics, if set
	Logger  *slog.Logger
}

// Server is the admin server of one process's pools.
type Server struct {
	servers func() []*proxy.Server
	token   string
	log     *slog.Logger
	http    *http.Server
	jobs    chan struct{} // a slot for each running job

	ctx  context.Context // every request's context ends with it
	stop context.CancelCauseFunc
	done chan struct{}
}

// Start serves on a listener, which Close closes.
func Start(listener net.Listener, servers []*proxy.Server, o Options) *Server {
	return Follow(listener, func() []*proxy.Server { return servers }, o)
}

// Follow is Start for pools that a reload may replace: it asks for them at each request.
func Follow(listener net.Listener, servers func() []*proxy.Server, o Options) *Server {
	s := &Server{
		servers: servers, token: o.Token, log: cmp.Or(o.Logger, slog.Default()),
		jobs: make(chan struct{}, maxJobs), done: make(chan struct{}),
	}
	s.ctx, s.stop = context.WithCancelCause(context.Background())
	s.http = &http.Server{
		Handler:        s.routes(o.Metrics),
		BaseContext:    func(net.Listener) context.Context { return s.ctx },
		ReadTimeout:    ioTimeout,
		WriteTimeout:   queryTimeout + ioTimeout,
		IdleTimeout:    time.Minute,
		MaxHeaderBytes: maxHeader,
		ErrorLog:       slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
	}
	go func() {
		defer close(s.done)
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			s.log.Error("the admin server stopped", "cause", err)
		}
	}()
	return s
}

// BeginShutdown fails /readyz, cancels the running jobs and refuses new ones.
// The health routes answer until Close.
func (s *Server) BeginShutdown() { s.stop(errStopping) }

// Close gives cancelled jobs a moment to tell their clients, and stops.
func (s *Server) Close() {
	s.BeginShutdown()
	ctx, cancel := context.WithTimeout(context.Background(), closeGrace)
	defer cancel()
	if s.http.Shutdown(ctx) != nil {
		s.http.Close()
	}
	<-s.done
}

func healthz(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") }

func (s *Server) readyz(w http.ResponseWriter, _ *http.Request) {
	if s.ctx.Err() != nil {
		http.Error(w, errStopping.Error(), http.StatusServiceUnavailable)
		return
	}
	var problems []string
	for _, server := range s.servers() {
		p := server.Pool()
		if err := p.Outage(); err != nil {
			problems = append(problems, fmt.Sprintf("pool %s: %v", p.Config.Name, err))
		}
	}
	if len(problems) > 0 {
		http.Error(w, strings.Join(problems, "\n"), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}
