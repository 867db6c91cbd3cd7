package redisproc

import (
	"os"
	"os/exec"
	"runtime"
	"syscall"
)

// process is a child that leads its own process group, so that a Ctrl-C at the
// terminal reaches only the parent, which can then shut down in order.
type process struct {
	cmd    *exec.Cmd
	exited chan struct{}
}

func spawn(cmd *exec.Cmd) (*process, error) {
	cmd.SysProcAttr = childAttr()
	p := &process{cmd: cmd, exited: make(chan struct{})}
	started := make(chan error)
	go func() {
		// Linux sends the parent-death signal when the thread that forked ends,
		// and Go ends threads at will. Hold this one for the child's whole life.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // being killed is the normal end
			close(p.exited)
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

// kill ends the whole group, since Redis forks to save, and reaps the leader.
func (p *process) kill() {
	select {
	case <-p.exited: // the id may be someone else's by now
	default:
		_ = syscall.Kill(-p.cmd.Process.Pid, syscall.SIGKILL) // fails only if already gone
		<-p.exited
	}
}

func (p *process) signal(sig os.Signal) error {
	if p == nil {
		return os.ErrProcessDone
	}
	return p.cmd.Process.Signal(sig)
}
