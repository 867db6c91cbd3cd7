//go:build !linux

package e2e

import "syscall"

// dieWithParent covers a stopped child: an orphaned process group that has one gets SIGHUP.
func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }
