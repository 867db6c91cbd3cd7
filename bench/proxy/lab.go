package proxy

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/redisproc"
)

const (
	baselineName  = "baseline"
	groupedName   = "grouped"
	twemproxyName = "twemproxy"
)

// lab owns the processes and files of one measurement.
type lab struct {
	ctx      context.Context
	out      io.Writer
	dir      string
	threads  int
	baseline string // another build of ideaproxy, or empty
	cleanup  []func()
}

// run builds the proxy and calls measure. It leaves no process or file behind.
func (l *lab) run(ctx context.Context, out io.Writer, measure func(*lab) error) (err error) {
	l.ctx = ctx
	l.out = out
	if l.dir, err = os.MkdirTemp("", "ideaproxy-bench"); err != nil {
		return err
	}
	defer os.RemoveAll(l.dir)
	defer l.stopAll()
	build := exec.CommandContext(ctx, "go", "build", "-o", l.binary(), "github.com/ideaproxy/ideaproxy/cmd/ideaproxy")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if text, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("building the proxy, which needs the checkout: %w: %s", err, text)
	}
	return measure(l)
}

func (l *lab) binary() string { return filepath.Join(l.dir, "ideaproxy") }

// stopAll ends the processes and releases the ports, the newest first.
func (l *lab) stopAll() {
	for _, f := range slices.Backward(l.cleanup) {
		f()
	}
	l.cleanup = nil
}

func (l *lab) server(args ...string) (*redisproc.Server, error) {
	s, err := redisproc.Start(args...)
	if err == nil {
		l.cleanup = append(l.cleanup, func() { _ = s.Stop() })
	}
	return s, err
}

func (l *lab) servers(n int) (addrs []string, err error) {
	for range n {
		s, err := l.server()
		if err != nil {
			return nil, err
		}
		addrs = append(addrs, s.Addr)
	}
	return addrs, nil
}

func (l *lab) ports(n int) (ports []string, err error) {
	for range n {
		p, err := redisproc.ReservePort()
		if err != nil {
			return nil, err
		}
		l.cleanup = append(l.cleanup, p.Release)
		ports = append(ports, strconv.Itoa(p.Number))
	}
	return ports, nil
}

// contender is something that speaks Redis at an address.
type contender struct {
	name, addr       string
	nodes            []string
	directory, admin string // of ideaproxy
	argv             []string
	process          *exec.Cmd // nil unless it is a running proxy that the lab started
}

// proxy starts twemproxy, or ideaproxy with more settings, over n new nodes.
func (l *lab) proxy(name string, n int, settings ...string) (*contender, error) {
	nodes, err := l.servers(n)
	if err != nil {
		return nil, err
	}
	c := &contender{name: name, nodes: nodes}
	if name != twemproxyName {
		directory, err := l.server()
		if err != nil {
			return nil, err
		}
		c.directory = directory.Addr
		settings = append(settings, "directory: redis://"+c.directory)
	}
	return c, l.start(c, settings...)
}

// start runs a proxy over a contender's nodes. The settings of an ideaproxy must name its directory.
func (l *lab) start(c *contender, settings ...string) error {
	ports, err := l.ports(3)
	if err != nil {
		return err
	}
	c.addr = "127.0.0.1:" + ports[0]
	path := filepath.Join(l.dir, ports[0]+".yml")
	c.argv = []string{"-c", path, "-a", "127.0.0.1", "-s", ports[1]}
	if c.name == twemproxyName {
		program, _ := exec.LookPath("nutcracker")
		c.argv = slices.Insert(c.argv, 0, cmp.Or(program, "/usr/sbin/nutcracker"))
	} else {
		c.admin = "127.0.0.1:" + ports[2]
		settings = append(settings, "distribution: idea")
		program := l.binary()
		if c.name == baselineName {
			program = l.baseline
		}
		c.argv = slices.Concat([]string{program}, c.argv, []string{"--admin-addr", c.admin})
		if l.threads > 0 {
			c.argv = append(c.argv, "--threads", strconv.Itoa(l.threads))
		}
	}
	config := "bench:\n  " + strings.Join(append(settings, "listen: "+c.addr, "redis: true", "servers:"), "\n  ") + "\n"
	for i, addr := range c.nodes {
		config += fmt.Sprintf("   - %s:1 n%d\n", addr, i)
	}
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		return err
	}
	l.cleanup = append(l.cleanup, c.kill)
	return l.restart(c)
}

func (c *contender) kill() {
	if c.process != nil {
		_ = c.process.Process.Kill()
		_ = c.process.Wait()
		c.process = nil
	}
}

// restart kills a proxy if it is running, starts it, and waits until it serves a key.
func (l *lab) restart(c *contender) error {
	c.kill()
	process := exec.Command(c.argv[0], c.argv[1:]...)
	if err := process.Start(); err != nil {
		return fmt.Errorf("starting %s: %w", c.name, err)
	}
	c.process = process
	var err error
	for start := time.Now(); time.Since(start) < 5*time.Minute && l.ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
		err = drive(l.ctx, c.addr, 0, 1, func(int) []string { return []string{"EXISTS", "ready"} }, nil)
		if _, refused := errors.AsType[*net.OpError](err); err == nil || refused && time.Since(start) > 10*time.Second {
			break
		}
	}
	return cmp.Or(l.ctx.Err(), err)
}

// operate runs an operator's command, and returns its JSON.
func (l *lab) operate(c *contender, args ...string) ([]byte, error) {
	text, err := exec.CommandContext(l.ctx, l.binary(), append(args, "--json", "--admin-addr", c.admin)...).Output()
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		return nil, fmt.Errorf("%s: %s", args[0], failed.Stderr)
	}
	return text, err
}

func (l *lab) status(c *contender) (pool.Status, error) {
	var all struct{ Pools [1]pool.Status }
	text, err := l.operate(c, "status")
	if err == nil {
		err = json.Unmarshal(text, &all)
	}
	return all.Pools[0], err
}

// awaitServing waits until a proxy's pool is whole, as at the end of a rebuild.
func (l *lab) awaitServing(c *contender) error {
	for {
		status, err := l.status(c)
		if err != nil || status.State == pool.Serving {
			return err
		}
		time.Sleep(250 * time.Millisecond)
	}
}

// ask runs one command on a Redis, and returns its text or its number.
func (l *lab) ask(addr string, args ...string) (node.Info, int64, error) {
	conn, err := node.Dialer{Timeout: time.Minute}.Dial(l.ctx, addr, node.Name{})
	if err != nil {
		return "", 0, err
	}
	defer conn.Close()
	reply, err := conn.Do(args...)
	return node.Info(reply.Text), reply.Int, err
}
