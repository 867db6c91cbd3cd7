package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
)

// untilSignal returns a context that ends at the first SIGTERM or SIGINT. A second ends the process.
func untilSignal(log *slog.Logger) context.Context {
	// Log rotation written for twemproxy sends SIGHUP, and a log's reader may go away.
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT)
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		log.Info("shutting down once the commands in flight are answered", "signal", <-signals)
		cancel()
		log.Warn("exiting at once", "signal", <-signals)
		os.Exit(1)
	}()
	return ctx
}

// serve runs the pools until ctx ends. If any part cannot start, it stops the rest.
func serve(ctx context.Context, configs []config.Pool, f proxyFlags, log *slog.Logger) (err error) {
	// A mistake in a flag should show before any client is let in.
	var adminListener net.Listener
	if f.adminAddr != "" {
		if adminListener, err = net.Listen("tcp", f.adminAddr); err != nil {
			return fmt.Errorf("--admin-addr: %w", err)
		}
		defer adminListener.Close()
	}
	options := proxy.Options{Options: pool.Options{Logger: log}, Threads: f.threads}
	if f.gossip.Bind != "" {
		if options.Cluster, err = f.gossip.start(log); err != nil {
			return err
		}
		defer options.Cluster.Close()
		log.Info("gossip listening", "addr", options.Cluster.Addr())
	}

	var servers []*proxy.Server
	var pools []*pool.Pool
	for _, cfg := range configs {
		s, err := proxy.Start(cfg, options)
		if err != nil {
			closeAll(servers)
			return err
		}
		servers, pools = append(servers, s), append(pools, s.Pool())
		log.Info("listening", "pool", cfg.Name, "addr", s.Addr().String())
		if ctx.Err() != nil {
			closeAll(servers)
			return nil
		}
	}

	if adminListener != nil {
		a := admin.Start(adminListener, pools, admin.Options{Token: adminToken(), Logger: log})
		defer a.Close() // after the pools, so that /readyz says why they are going
		context.AfterFunc(ctx, a.BeginShutdown)
		log.Info("admin listening", "addr", adminListener.Addr().String(), "token", adminToken() != "")
	}
	<-ctx.Done()
	closeAll(servers)
	return nil
}

func closeAll(servers []*proxy.Server) {
	var closing sync.WaitGroup
	for _, s := range servers {
		closing.Go(s.Close)
	}
	closing.Wait()
}
