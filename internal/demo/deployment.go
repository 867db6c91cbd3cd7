package demo

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"syscall"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/group"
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

// deployment is everything that a demo starts. It can be closed after any part of start has failed.
type deployment struct {
	servers []*redisproc.Server // the nodes, then the directory
	closers []func()            // of the proxy, the admin server and the placer

	nodes                 []config.Server
	proxy                 *proxy.Server
	adminAddr, placerAddr string
}

func (s *deployment) start(ctx context.Context, o Options) error {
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
	if o.Grouped {
		cfg.UnitBits = group.MinBits
	}
	budget := flow.NewBudget(flow.DefaultLimit)
	var err error
	s.proxy, err = onPort(o.Port, func(network, addr string) (*proxy.Server, error) {
		cfg.Listen = config.Listen{Network: network, Address: addr}
		return proxy.Start(cfg, proxy.Options{Options: pool.Options{Logger: o.Logger}, Budget: budget})
	})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, s.proxy.Close)

	listener, err := onPort(o.AdminPort, net.Listen)
	if err != nil {
		return err
	}
	s.adminAddr = listener.Addr().String()
	servers := []*proxy.Server{s.proxy}
	scrape := metrics.Handler(func() []*proxy.Server { return servers }, budget)
	api := admin.Start(listener, servers, admin.Options{Token: o.Token, Logger: o.Logger, Metrics: scrape})
	s.closers = append(s.closers, api.Close)
	return s.awaitReady(ctx)
}

// startPlacer starts a placer that shares the directory's Redis.
func (s *deployment) startPlacer(ctx context.Context, o Options) error {
	listener, err := onPort(o.PlacerPort, net.Listen)
	if err != nil {
		return err
	}
	s.placerAddr = listener.Addr().String()
	server, err := placer.Start(ctx, listener, placer.Options{Redis: "redis://" + s.servers[o.Nodes].Addr, Token: o.PlacerToken, Logger: o.Logger})
	if err != nil {
		listener.Close()
		return err
	}
	s.closers = append(s.closers, server.Close)
	return nil
}

// onPort listens on a loopback port, or on a free one if that is taken.
func onPort[Listener any](port uint16, listen func(network, addr string) (Listener, error)) (Listener, error) {
	listener, err := listen("tcp", fmt.Sprint("127.0.0.1:", port))
	if errors.Is(err, syscall.EADDRINUSE) {
		return listen("tcp", "127.0.0.1:0")
	}
	return listener, err
}

// awaitReady waits for the proxy and for every node: a node that opened late would miss its share of the first keys.
func (s *deployment) awaitReady(ctx context.Context) error {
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

func (s *deployment) close() (err error) {
	for _, closeServer := range slices.Backward(s.closers) {
		closeServer()
	}
	for _, server := range s.servers {
		err = errors.Join(err, server.Stop())
	}
	return err
}
