package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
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
	if _ = daemon.Wait(); len(outcome) == 0 {
		return fmt.Errorf("the daemon ended before it served: %v", daemon.ProcessState)
	}
	return errors.New(string(outcome))
}
