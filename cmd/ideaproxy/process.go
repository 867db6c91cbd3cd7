package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"runtime/debug"
	"strconv"
	"syscall"
)

const (
	daemonVariable = "IDEAPROXY_DAEMON" // set in the background process
	daemonReady    = "ready"
)

// daemonize calls run in a detached copy of this process, since Go cannot fork.
// The first process stays until run is ready or fails, and takes on its error.
func daemonize(run func(ready func()) error) error {
	if os.Getenv(daemonVariable) == "" {
		return startDaemon()
	}
	syscall.Umask(0) // as twemproxy's daemon: other users' clients rely on it for a socket with no mode
	parent := os.NewFile(3, "parent")
	tell := func(outcome string) {
		fmt.Fprint(parent, outcome)
		parent.Close()
	}
	err := run(func() { tell(daemonReady) })
	if err != nil {
		tell(err.Error())
	}
	return err
}

func startDaemon() error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	r, w, err := os.Pipe()
	if err != nil {
		return err
	}
	defer r.Close()
	daemon := exec.Cmd{
		Path: program, Args: os.Args, Env: append(os.Environ(), daemonVariable+"=1"),
		ExtraFiles: []*os.File{w}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	err = daemon.Start()
	w.Close()
	if err != nil {
		return err
	}
	outcome, _ := io.ReadAll(r)
	if string(outcome) == daemonReady {
		return nil
	}
	_ = daemon.Wait() // for its ProcessState
	if len(outcome) == 0 {
		return fmt.Errorf("the daemon ended before it served: %v", daemon.ProcessState)
	}
	return errors.New(string(outcome))
}

// removeOwnPidFile spares the file of a successor that started while this process drained.
func removeOwnPidFile(path string) {
	if pid, _ := os.ReadFile(path); string(pid) == strconv.Itoa(os.Getpid()) {
		os.Remove(path)
	}
}

// shutdownContext returns a context that ends at the first SIGTERM or SIGINT. A second ends the process.
func shutdownContext(log *slog.Logger) context.Context {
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

// handleLogSignals obeys twemproxy's signals: SIGTTIN and SIGTTOU change the verbosity, and SIGHUP reopens
// the log. It also passes SIGHUP on, for a reload; all that come during one reload ask for just one more.
func handleLogSignals(output *logOutput, log *slog.Logger) (hangups <-chan struct{}) {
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

// ballast counts as heap but is never touched, so it is not resident. It lets 8 MiB of garbage gather
// between collections. Without it, a proxy with a small cache spends a third of a move collecting.
var ballast []byte //nolint:unused // held for its size

// tuneGC has a proxy collect often, which is cheap: the heap is mostly the cache, which has no pointers.
func tuneGC() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(25)
		ballast = make([]byte, 32<<20)
	}
}
