package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strconv"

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
	tuneCollector()
	output, err := openLog(f.logFile, f.verbosity)
	if err != nil {
		return fmt.Errorf("--output: %w", err)
	}
	log := output.logger(f.logFormat)
	ctx := untilSignal(log)
	hangups := followSignals(output, log)
	err = f.listen(ctx, log, func(pools *fleet) {
		for ready(); ctx.Err() == nil; {
			select {
			case <-ctx.Done():
			case <-hangups:
				reload(ctx, pools, f.confFile, log)
			}
		}
	})
	if err != nil && f.logFile != "" {
		log.Error("cannot start", "cause", err)
	}
	return err
}

// listen starts every part, and stops them when wait returns or one cannot start.
func (f proxyFlags) listen(ctx context.Context, log *slog.Logger, wait func(*fleet)) error {
	configs, err := load(f.confFile, log)
	if err != nil {
		return err
	}
	budget := flow.NewBudget(f.bufferMiB << 20)
	pools := &fleet{options: proxy.Options{Options: pool.Options{Logger: log}, Threads: f.threads, Budget: budget}}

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
	// Only now, so that a second start by mistake leaves the first one's file alone.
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
	wait(pools)
	pools.close()
	return nil
}

// removeOwnPidFile spares the file of a successor that started while this process drained.
func removeOwnPidFile(path string) {
	if pid, _ := os.ReadFile(path); string(pid) == strconv.Itoa(os.Getpid()) {
		os.Remove(path)
	}
}

func load(path string, log *slog.Logger) ([]config.Pool, error) {
	configs, warnings, err := config.Load(path)
	for _, warning := range warnings {
		log.Warn(warning)
	}
	return configs, err
}

func reload(ctx context.Context, pools *fleet, path string, log *slog.Logger) {
	configs, err := load(path, log)
	if err == nil {
		err = pools.apply(ctx, configs)
	}
	if err != nil {
		log.Error("reload refused; the old configuration stays", "cause", err)
	} else {
		log.Info("configuration reloaded", "file", path)
	}
}
