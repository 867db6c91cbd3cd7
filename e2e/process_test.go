package e2e

import (
	"encoding/json"
	"errors"
	"net/rpc"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// hang is how long anything may take. Only a failing test waits it out.
const hang = time.Minute

// process is the test's side of one child. It is killed when the test ends.
type process struct {
	t       *testing.T
	addr    string
	os      *os.Process
	rpc     *rpc.Client
	stopped atomic.Bool
	exited  chan struct{}
}

func spawn(t *testing.T, s spec, log *os.File) *process {
	t.Helper()
	encoded, err := json.Marshal(s)
	redistest.Must(t, err)
	self, err := os.Executable()
	redistest.Must(t, err)
	stdin, requests, err := os.Pipe()
	redistest.Must(t, err)
	defer stdin.Close()
	replies, stdout, err := os.Pipe()
	redistest.Must(t, err)
	defer stdout.Close()

	cmd := exec.Command(self)
	cmd.Env = append(os.Environ(), childEnv+"="+string(encoded), "GORACE=halt_on_error=1")
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = stdin, stdout, log, dieWithParent()
	redistest.Must(t, cmd.Start())
	p := &process{t: t, addr: s.Config.Listen.Address, os: cmd.Process, rpc: rpc.NewClient(duplex{replies, requests}), exited: make(chan struct{})}
	go p.watch(s.Name)
	t.Cleanup(func() {
		p.kill()
		p.rpc.Close()
		replies.Close()
		_ = p.os.Release()
	})
	return p
}

// watch reaps the child itself, since os/exec does not tell when one stops.
func (p *process) watch(name string) {
	defer close(p.exited)
	for {
		var status syscall.WaitStatus
		switch _, err := syscall.Wait4(p.os.Pid, &status, syscall.WUNTRACED, nil); {
		case errors.Is(err, syscall.EINTR):
		case err != nil:
			p.t.Errorf("waiting for %s: %v", name, err)
			return
		case status.Exited(): // a panic or a data race
			p.t.Errorf("%s exited with status %d", name, status.ExitStatus())
			return
		case status.Signaled():
			if status.Signal() != syscall.SIGKILL {
				p.t.Errorf("%s died of %v", name, status.Signal())
			}
			return
		default:
			p.stopped.Store(true)
		}
	}
}

func (p *process) dead() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

func (p *process) halted() bool { return p.stopped.Load() || p.dead() }

func (p *process) signal(s syscall.Signal) {
	if !p.dead() {
		_ = p.os.Signal(s)
	}
}

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	<-p.exited
}

func (p *process) stop() {
	p.t.Helper()
	p.signal(syscall.SIGSTOP)
	redistest.Eventually(p.t, "the proxy to stop", p.halted)
}

func (p *process) resume() {
	if p.stopped.Swap(false) {
		p.signal(syscall.SIGCONT)
	}
}

var errHung = errors.New("the proxy did not answer within " + hang.String())

func await(call *rpc.Call) error {
	select {
	case <-call.Done:
		return call.Error
	case <-time.After(hang):
		return errHung
	}
}

func (p *process) arm(trap Trap) *rpc.Call { return p.rpc.Go("child.Arm", trap, &struct{}{}, nil) }

func (p *process) begin(job Job, out *Outcome) *rpc.Call { return p.rpc.Go("child.Run", job, out, nil) }

// run fails the test if the job fails.
func (p *process) run(job Job) (out Outcome) {
	p.t.Helper()
	if err := await(p.begin(job, &out)); err != nil {
		p.t.Fatalf("%s %s: %v", job.Verb, job.Node.Name, err)
	}
	return out
}

func (p *process) state() (s State) {
	p.t.Helper()
	redistest.Must(p.t, await(p.rpc.Go("child.State", struct{}{}, &s, nil)))
	return s
}

// awaitReady waits until the proxy has a whole directory and reaches every node.
func (p *process) awaitReady() {
	p.t.Helper()
	redistest.Eventually(p.t, "the proxy to be ready", func() bool {
		s := p.state()
		for _, n := range s.Nodes {
			s.Ready = s.Ready && s.Problem == "" && n.State != "down" && n.State != "dirty"
		}
		return s.Ready
	})
}

// check fails the test if the nodes disagree with the directory.
func (p *process) check() {
	p.t.Helper()
	if out := p.run(Job{Verb: "check"}); out.Problems > 0 || out.Scanned == 0 {
		p.t.Fatalf("check found %d problems in %d keys: %+v", out.Problems, out.Scanned, out.Findings[:min(len(out.Findings), 10)])
	}
}
