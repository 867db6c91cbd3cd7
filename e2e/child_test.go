package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/rpc"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/ideaproxy/ideaproxy/cluster"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/store"
)

// spec is all that a child is told at its start.
type spec struct {
	Name               string
	Config             config.Pool
	Gossip             bool
	Join               []string
	Patience, LeaseTTL time.Duration
	NoFence            bool
	PieceBytes         int64
	ServeAtOnce        bool
}

// Job is an operator's command. It and the types below are exported for net/rpc.
type Job struct {
	Verb string // add, drain, rebalance, sweep, check, move, home or regroup
	Node config.Server
	Key  string
	Rate int
}

// Outcome is what a Job reported.
type Outcome struct {
	Moved, Dropped, Scanned, Problems int64
	Findings                          []mover.Finding
}

// Trap has a child signal itself when its mover next reaches a step. The zero Trap disarms.
type Trap struct {
	Step   mover.Step
	Signal syscall.Signal
}

// State is how a child sees itself.
type State struct {
	pool.Status
	GossipAddr string
	Members    int
}

// child is the proxy's side of a process. It serves its parent on stdin and stdout.
type child struct {
	pool   *pool.Pool
	gossip *cluster.Cluster

	mu   sync.Mutex // held while a trap springs, so that disarming waits it out
	trap Trap
}

func runChild(encoded string) (err error) {
	var s spec
	if err := json.Unmarshal([]byte(encoded), &s); err != nil {
		return err
	}
	c := &child{}
	logger := slog.New(slog.NewTextHandler(os.Stderr, nil)).With("process", s.Name)
	if s.Gossip {
		if c.gossip, err = cluster.Start(cluster.Config{Bind: "127.0.0.1:0", Join: s.Join, Logger: logger}); err != nil {
			return err
		}
	}
	tuning := mover.Tuning{Patience: s.Patience, LeaseTTL: s.LeaseTTL, NoFence: s.NoFence, PieceBytes: s.PieceBytes, ServeAtOnce: s.ServeAtOnce, OnStep: c.reached}
	server, err := proxy.Start(s.Config, proxy.Options{Threads: 2, Options: pool.Options{Logger: logger, Cluster: c.gossip, Tuning: tuning}})
	if err != nil {
		return err
	}
	c.pool = server.Pool()
	if err := rpc.RegisterName("child", c); err != nil {
		return err
	}
	rpc.ServeConn(duplex{lifeline{}, os.Stdout})
	return nil
}

type duplex struct {
	io.Reader
	io.WriteCloser
}

// lifeline is stdin. Its end means that the parent is gone, and no job is worth finishing.
type lifeline struct{}

func (lifeline) Read(p []byte) (int, error) {
	n, err := os.Stdin.Read(p)
	if err != nil {
		os.Exit(1)
	}
	return n, nil
}

func (c *child) reached(step mover.Step) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if step != c.trap.Step {
		return
	}
	// Another thread may take the signal, so this one could run on for a while.
	resumed := make(chan os.Signal, 1)
	signal.Notify(resumed, syscall.SIGCONT)
	defer signal.Stop(resumed)
	_ = syscall.Kill(os.Getpid(), c.trap.Signal)
	<-resumed
	c.trap = Trap{}
}

func (c *child) Arm(trap Trap, _ *struct{}) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.trap = trap
	return nil
}

func (c *child) State(_ struct{}, s *State) error {
	s.Status = c.pool.Status(context.Background())
	if c.gossip != nil {
		s.GossipAddr, s.Members = c.gossip.Addr(), len(c.gossip.Members())
	}
	return nil
}

func (c *child) Run(job Job, out *Outcome) error {
	ctx, options := context.Background(), mover.MoveOptions{Rate: job.Rate}
	return c.pool.Operate(func(m *mover.Mover) error {
		switch job.Verb {
		case "add":
			return m.Add(ctx, store.Node{Name: job.Node.Name, Addr: job.Node.Addr, Weight: job.Node.Weight}, mover.AddOptions{})
		case "drain":
			report, err := m.Drain(ctx, job.Node.Name, options, proxytest.Quiet)
			out.Moved = report.Moved
			return err
		case "rebalance":
			report, err := m.Rebalance(ctx, options, proxytest.Quiet)
			out.Moved = report.Moved
			return err
		case "sweep":
			report, err := m.Sweep(ctx, false, proxytest.Quiet)
			out.Dropped = report.Dropped
			return err
		case "move":
			return m.Move(ctx, job.Key, job.Node.Name, mover.Consent{})
		case "home":
			return m.SendHome(ctx, job.Key, mover.Consent{})
		case "regroup":
			report, err := m.Regroup(ctx, mover.RegroupOptions{Options: mover.HomingOptions{Rate: job.Rate}}, proxytest.Quiet)
			out.Moved = report.Moved
			return err
		case "check":
			report, err := m.Check(ctx, false, proxytest.Quiet)
			out.Scanned, out.Problems, out.Findings = report.Scanned, report.Problems(), report.List
			return err
		}
		return fmt.Errorf("no job %q", job.Verb)
	})
}
