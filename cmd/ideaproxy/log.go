package main

import (
	"log/slog"
	"os"
	"runtime/debug"
	"sync"
)

const maxVerbosity = 11

// logOutput is where the log goes, and how much of it.
type logOutput struct {
	path string // empty for stderr

	mu        sync.Mutex
	file      *os.File
	verbosity int // on twemproxy's scale
	level     slog.LevelVar
}

func openLog(path string, verbosity uint) (*logOutput, error) {
	o := &logOutput{path: path, file: os.Stderr}
	o.adjust(int(min(verbosity, maxVerbosity)))
	return o, o.reopen()
}

func (o *logOutput) logger(format string) *slog.Logger {
	options := &slog.HandlerOptions{Level: &o.level}
	if format == "json" {
		return slog.New(slog.NewJSONHandler(o, options))
	}
	return slog.New(slog.NewTextHandler(o, options))
}

func (o *logOutput) Write(line []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.file.Write(line)
}

// reopen opens the path anew, as log rotation needs. If it fails, the old file stays in use.
func (o *logOutput) reopen() error {
	if o.path == "" {
		return nil
	}
	file, err := os.OpenFile(o.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.file != os.Stderr {
		o.file.Close()
	}
	o.file = file
	return debug.SetCrashOutput(file, debug.CrashOptions{}) // a daemon has no stderr
}

// adjust changes the verbosity by some steps, and returns it.
func (o *logOutput) adjust(steps int) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.verbosity = min(max(o.verbosity+steps, 0), maxVerbosity)
	switch {
	case o.verbosity <= 3:
		o.level.Set(slog.LevelError)
	case o.verbosity == 4:
		o.level.Set(slog.LevelWarn)
	case o.verbosity <= 6:
		o.level.Set(slog.LevelInfo)
	default:
		o.level.Set(slog.LevelDebug)
	}
	return o.verbosity
}
