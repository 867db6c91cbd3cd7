package e2e

import "syscall"

// dieWithParent covers a stopped child, which cannot see its stdin close.
func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
