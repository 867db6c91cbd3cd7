package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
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

// followSignals applies twemproxy's signals to the log. It reports each SIGHUP,
// and those that come during a reload count as one more.
func followSignals(output *logOutput, log *slog.Logger) (hangups <-chan struct{}) {
	signals, pending := make(chan os.Signal, 16), make(chan struct{}, 1)
	signal.Notify(signals, syscall.SIGHUP, syscall.SIGTTIN, syscall.SIGTTOU)
	go func() {
		for sig := range signals {
			switch sig {
			case syscall.SIGTTIN:
				log.Warn("log level raised", "verbose", output.adjust(+1))
			case syscall.SIGTTOU:
				log.Warn("log level lowered", "verbose", output.adjust(-1))
			default:
				if err := output.reopen(); err != nil {
					log.Error("cannot reopen the log", "cause", err)
				}
				select {
				case pending <- struct{}{}:
				default:
				}
			}
		}
	}()
	return pending
}
