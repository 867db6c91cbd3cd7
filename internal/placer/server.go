package placer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/httpguard"
)

const (
	// DefaultAddr is where a placer listens unless told otherwise.
	DefaultAddr = "127.0.0.1:22290"
	// TokenVariable names the environment variable that holds the bearer token.
	TokenVariable = "IDEAPROXY_PLACER_TOKEN"

	ioTimeout = 10 * time.Second // to read a request, or write a reply
)

// Options set up a Server.
type Options struct {
	Redis  string // a URL for config.DirectoryClient
	Token  string // if set, /v1 needs it of everyone; if not, /v1 answers loopback only
	Logger *slog.Logger
}

// Server is one placer.
type Server struct {
	engine  *engine
	guard   httpguard.Guard
	http    *http.Server
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Start loads the fleet and serves on a listener, which Close closes. A Redis
// that is down is no error: the placer answers 503 until it is up.
func Start(ctx context.Context, listener net.Listener, o Options) (*Server, error) {
	client, err := config.DirectoryClient(o.Redis)
	if err != nil {
		return nil, fmt.Errorf("the Redis URL: %w", errors.Unwrap(err))
	}
	log := cmp.Or(o.Logger, slog.Default())
	e := &engine{store: store{client}, log: log, metrics: newMetrics(), queue: make(chan *job, maxQueue)}
	err = e.sync(ctx)
	if errors.Is(err, errRefused) || redis.IsAuthError(err) {
		client.Close()
		return nil, err
	}
	e.report(err)

	s := &Server{engine: e, guard: httpguard.Guard{API: "placer", Process: "placer", Token: o.Token, Variable: TokenVariable}}
	s.http = &http.Server{
		Handler:        s.routes(),
		ReadTimeout:    ioTimeout,
		WriteTimeout:   2*requestTimeout + ioTimeout, // a drain asks twice
		IdleTimeout:    time.Minute,
		MaxHeaderBytes: maxHeader,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.running.Go(func() { e.run(ctx) })
	s.running.Go(func() {
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the placer stopped", "cause", err)
		}
	})
	return s, nil
}

// Close answers the requests in flight, and stops.
func (s *Server) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), requestTimeout)
	defer cancel()
	if s.http.Shutdown(ctx) != nil {
		s.http.Close()
	}
	s.stop()
	s.engine.store.client.Close()
	s.running.Wait()
}
