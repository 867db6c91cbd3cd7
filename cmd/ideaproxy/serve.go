package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strconv"
	"syscall"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/metrics"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/statsport"
)

// serve runs the proxy until a signal stops it, and calls ready once everything listens.
func serve(f proxyFlags, ready func()) error {
	tuneGC()
	output, err := openLog(f.logFile, f.verbosity)
	if err != nil {
		return fmt.Errorf("--output: %w", err)
	}
	log := output.logger(f.logFormat)
	ctx := shutdownContext(log)
	hangups := handleLogSignals(output, log)
	err = f.runUntilDone(ctx, log, hangups, ready)
	if err != nil && f.logFile != "" {
		log.Error("cannot start", "cause", err)
	}
	return err
}

// runUntilDone starts every part, reloads at each SIGHUP, and stops them when ctx ends or one cannot start.
func (f proxyFlags) runUntilDone(ctx context.Context, log *slog.Logger, hangups <-chan struct{}, ready func()) error {
	configs, err := loadConfig(f.confFile, log)
	if err != nil {
		return err
	}
	budget := flow.NewBudget(f.bufferMiB << 20)
	pools := &poolSet{options: proxy.Options{Options: pool.Options{Logger: log}, Threads: f.threads, Budget: budget}}

	// A mistake in a flag should show before any client is let in.
	var adminListener net.Listener
	if f.adminAddr != "" {
		if adminListener, err = net.Listen("tcp", f.adminAddr); err != nil {
			return fmt.Errorf("--admin-addr: %w", err)
		}
		defer adminListener.Close()
	}
	statsListener, err := f.stats.listen(log)
	if err != nil {
		return err
	} else if statsListener != nil {
		defer statsListener.Close()
	}
	if f.gossip.Bind != "" {
		if pools.options.Cluster, err = f.gossip.start(log); err != nil {
			return err
		}
		defer pools.options.Cluster.Close()
		log.Info("gossip listening", "addr", pools.options.Cluster.Addr())
	}

	if err := pools.apply(ctx, configs); err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	// Written after the pools listen, so that a second start by mistake fails before it overwrites the first one's file.
	if f.pidFile != "" {
		if err := os.WriteFile(f.pidFile, []byte(strconv.Itoa(os.Getpid())), 0o644); err != nil {
			pools.close()
			return fmt.Errorf("--pid-file: %w", err)
		}
		defer removeOwnPidFile(f.pidFile)
	}
	if statsListener != nil {
		go statsport.Serve(ctx, statsListener, pools.stats)
		log.Info("stats listening", "addr", statsListener.Addr().String())
	}
	if adminListener != nil {
		a := admin.Follow(adminListener, pools.servers, admin.Options{Token: adminToken(), Logger: log, Metrics: metrics.Handler(pools.servers, budget)})
		defer a.Close() // after the pools, so that /readyz says why they are going
		context.AfterFunc(ctx, a.BeginShutdown)
		log.Info("admin listening", "addr", adminListener.Addr().String(), "token", adminToken() != "")
	}
	ready()
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-hangups:
			reload(ctx, pools, f.confFile, log)
		}
	}
	pools.close()
	return nil
}

func loadConfig(path string, log *slog.Logger) ([]config.Pool, error) {
	configs, warnings, err := config.Load(path)
	for _, warning := range warnings {
		log.Warn(warning)
	}
	return configs, err
}

func reload(ctx context.Context, pools *poolSet, path string, log *slog.Logger) {
	configs, err := loadConfig(path, log)
	if err == nil {
		err = pools.apply(ctx, configs)
	}
	if err != nil {
		log.Error("reload refused; the old configuration stays", "cause", err)
	} else {
		log.Info("configuration reloaded", "file", path)
	}
}

type statsFlags struct {
	host     string
	port     int
	required bool // the port was given with --stats-port, so failing to get it is an error
}

// listen returns nil if the default port is taken, as it is beside twemproxy or another proxy.
func (f statsFlags) listen(log *slog.Logger) (*net.TCPListener, error) {
	addr, err := net.ResolveTCPAddr("tcp", net.JoinHostPort(f.host, strconv.Itoa(f.port)))
	if err != nil {
		return nil, fmt.Errorf("--stats-addr: %w", err)
	}
	network := "tcp"
	if addr.IP.To4() != nil {
		network = "tcp4" // or 0.0.0.0 would open the port to IPv6 too
	}
	listener, err := net.ListenTCP(network, addr)
	switch {
	case errors.Is(err, syscall.EADDRINUSE) && !f.required:
		log.Warn("the stats port is taken, so this proxy has none: choose one with -s", "addr", addr.String())
		return nil, nil
	case err != nil:
		return nil, fmt.Errorf("stats port: %w", err)
	}
	return listener, nil
}
