//go:build !linux

package redisproc

import (
	"bytes"
	"os/exec"
	"strconv"
	"syscall"
)

func childAttr() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }

// awaitStopped returns once ps shows the child as stopped, or no longer shows it.
func awaitStopped(pid int) error {
	for {
		state, err := exec.Command("ps", "-o", "state=", "-p", strconv.Itoa(pid)).Output()
		if err != nil || bytes.HasPrefix(bytes.TrimSpace(state), []byte("T")) {
			return err
		}
	}
}
