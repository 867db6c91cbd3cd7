package demo

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/metrics"
	"github.com/ideaproxy/ideaproxy/internal/placer"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/redisproc"
)

const (
	nodeTimeout  = 10 * time.Second
	readyTimeout = 30 * time.Second
)

// stage is everything that a demo starts. It can be closed however far open came.
type stage struct {
	servers   []*redisproc.Server // the nodes, then the directory
	nodes     []config.Server
	proxy     *proxy.Server
	admin     *admin.Server
	adminAddr string

	placer     *placer.Server
	placerAddr string
}

func (s *stage) open(ctx context.Context, o Options) error {
	for range o.Nodes + 1 {
		if err := ctx.Err(); err != nil {
			return err
		}
		server, err := redisproc.Start()
		if err != nil {
			return err
		}
		s.servers = append(s.servers, server)
	}
	for i, server := range s.servers[:o.Nodes] {
		s.nodes = append(s.nodes, config.Server{Name: fmt.Sprint("n", i), Addr: server.Addr, Weight: 1})
	}
	cfg := config.Pool{
		Name: "demo", Servers: s.nodes, Directory: "redis://" + s.servers[o.Nodes].Addr,
		HashTag: "{}", Timeout: nodeTimeout, UnitBits: 64, CacheKeys: MaxKeys,
		ServerFailureLimit: 2, ServerRetryTimeout: 30 * time.Second, SweepInterval: time.Minute,
	}
	budget := flow.NewBudget(flow.DefaultLimit)
	err := onPort(o.Port, func(addr string) (err error) {
		cfg.Listen = config.Listen{Network: "tcp", Address: addr}
		s.proxy, err = proxy.Start(cfg, proxy.Options{Options: pool.Options{Logger: o.Logger}, Budget: budget})
		return err
	})
	if err != nil {
		return err
	}
	err = onPort(o.AdminPort, func(addr string) error {
		listener, err := net.Listen("tcp", addr)
		if err == nil {
			s.adminAddr = listener.Addr().String()
			servers := []*proxy.Server{s.proxy}
			scrape := metrics.Handler(func() []*proxy.Server { return servers }, budget)
			s.admin = admin.Start(listener, servers, admin.Options{Token: o.Token, Logger: o.Logger, Metrics: scrape})
		}
		return err
	})
	if err != nil {
		return err
	}
	return s.awaitReady(ctx)
}

// openPlacer starts a placer that shares the directory's Redis.
func (s *stage) openPlacer(ctx context.Context, o Options) error {
	return onPort(o.PlacerPort, func(addr string) error {
		listener, err := net.Listen("tcp", addr)
		if err != nil {
			return err
		}
		s.placerAddr = listener.Addr().String()
		options := placer.Options{Redis: "redis://" + s.servers[o.Nodes].Addr, Token: o.PlacerToken, Logger: o.Logger}
		if s.placer, err = placer.Start(ctx, listener, options); err != nil {
			listener.Close()
		}
		return err
	})
}

// onPort listens on a loopback port, or on a free one if that is taken.
func onPort(port uint16, listen func(addr string) error) error {
	err := listen(fmt.Sprint("127.0.0.1:", port))
	if errors.Is(err, syscall.EADDRINUSE) {
		return listen("127.0.0.1:0")
	}
	return err
}

// awaitReady waits for every node too: one that opened late would start behind.
func (s *stage) awaitReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, readyTimeout)
	defer cancel()
	for {
		problem := s.proxy.Pool().Problem()
		for _, n := range s.proxy.Pool().View().Nodes {
			if problem == nil && !n.Open() {
				problem = fmt.Errorf("node %s takes no keys", n.Name)
			}
		}
		if problem == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("the proxy did not become ready: %w", problem)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

func (s *stage) close() (err error) {
	if s.placer != nil {
		s.placer.Close()
	}
	if s.admin != nil {
		s.admin.Close()
	}
	if s.proxy != nil {
		s.proxy.Close()
	}
	for _, server := range s.servers {
		err = errors.Join(err, server.Stop())
	}
	return err
}
