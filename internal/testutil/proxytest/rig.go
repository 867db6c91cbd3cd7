// Package proxytest owns a test's pool of real Redis servers, and proxies for it in the test's own process.
// Only tests may import it.
package proxytest

import (
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

// Rig is a pool's servers. Change its fields before starting a proxy.
type Rig struct {
	Nodes     []*redistest.Server // named n0, n1 and so on
	Directory *redistest.Server
	Config    config.Pool
	Options   proxy.Options
	TLS       *tls.Config // of its clients, if they speak TLS

	t   testing.TB
	log Transcript
}

// New starts a directory, and nodes with any extra redis-server arguments.
func New(t testing.TB, nodes int, args ...string) *Rig {
	t.Helper()
	return Of(t, redistest.Start(t), redistest.StartN(t, nodes, args...)...)
}

// Alike is New with every server running the same program, for a test that compares the pool's replies with a lone server's.
func Alike(t testing.TB, nodes int, args ...string) *Rig {
	t.Helper()
	directory := redistest.Start(t)
	servers := make([]*redistest.Server, nodes)
	for i := range servers {
		servers[i] = redistest.StartLike(t, directory, args...)
	}
	return Of(t, directory, servers...)
}

// Of returns a rig of servers that are already running.
func Of(t testing.TB, directory *redistest.Server, nodes ...*redistest.Server) *Rig {
	r := &Rig{Nodes: nodes, Directory: directory, t: t}
	r.Config = config.Pool{
		Name: "alpha", Listen: config.Listen{Network: "tcp", Address: "127.0.0.1:0"}, HashTag: "{}",
		Directory: r.Directory.URL(), UnitBits: UnitBits(), CacheKeys: 1 << 20,
		ServerFailureLimit: 1, ServerRetryTimeout: 100 * time.Millisecond,
	}
	for i, n := range r.Nodes {
		r.Config.Servers = append(r.Config.Servers, config.Server{Name: Name(i), Addr: n.Addr, Weight: 1})
	}
	r.Options.Logger = slog.New(slog.NewTextHandler(io.MultiWriter(t.Output(), &r.log), nil))
	r.Options.Threads = 2
	return r
}

// Name returns the name of node i.
func Name(i int) string { return fmt.Sprint("n", i) }

// Counts returns each node's DBSIZE.
func (r *Rig) Counts() (counts []int64) {
	for _, n := range r.Nodes {
		counts = append(counts, n.Keys())
	}
	return counts
}

// Holders returns the indexes of the nodes that have a key.
func (r *Rig) Holders(key string) (nodes []int) {
	r.t.Helper()
	for i, n := range r.Nodes {
		found, err := n.Client.Exists(r.t.Context(), key).Result()
		redistest.Must(r.t, err)
		if found > 0 {
			nodes = append(nodes, i)
		}
	}
	return nodes
}

// KeyOn returns some key that node i holds.
func (r *Rig) KeyOn(i int) string {
	r.t.Helper()
	key, err := r.Nodes[i].Client.RandomKey(r.t.Context()).Result()
	redistest.Must(r.t, err)
	return key
}

// Relay puts a relay in front of node i, for the proxies started from now on.
func (r *Rig) Relay(i int) *redistest.Relay {
	relay := redistest.NewRelay(r.t, r.Nodes[i].Addr)
	r.Config.Servers[i].Addr = relay.Addr
	return relay
}

// StartBehind starts a proxy that alone reaches node i through a relay.
func (r *Rig) StartBehind(i int) (*Proxy, *redistest.Relay) {
	r.t.Helper()
	target := r.Nodes[i].Addr
	relay := redistest.NewRelay(r.t, target)
	r.Options.Via = func(addr string) string {
		if addr == target {
			return relay.Addr
		}
		return addr
	}
	defer func() { r.Options.Via = nil }()
	return r.Start(), relay
}

// Proxy is a running proxy. It stops with the test.
type Proxy struct {
	*proxy.Server
	Client *redis.Client // never retries

	rig *Rig
}

// Launch starts a proxy, which may not be ready yet.
func (r *Rig) Launch() *Proxy {
	r.t.Helper()
	s, err := proxy.Start(r.Config, r.Options)
	redistest.Must(r.t, err)
	client := redis.NewClient(&redis.Options{
		Network: s.Addr().Network(), Addr: s.Addr().String(),
		Username: r.Config.ClientLogin.User, Password: r.Config.ForClients().Password, TLSConfig: r.TLS,
		Protocol: 2, MaxRetries: -1, ReadTimeout: time.Minute,
	})
	r.t.Cleanup(func() {
		client.Close()
		s.Close()
	})
	return &Proxy{Server: s, Client: client, rig: r}
}

// Start starts a proxy and waits until it is ready.
func (r *Rig) Start() *Proxy {
	r.t.Helper()
	p := r.Launch()
	p.AwaitReady()
	return p
}

// AwaitReady waits until the proxy has a whole directory.
func (p *Proxy) AwaitReady() {
	p.rig.t.Helper()
	redistest.Eventually(p.rig.t, "the proxy to be ready", func() bool { return p.Pool().Problem() == nil })
}

// AwaitState waits until Status shows node i in a state; "" stands for retired.
func (p *Proxy) AwaitState(i int, state string) {
	p.rig.t.Helper()
	redistest.Eventually(p.rig.t, Name(i)+" to be "+state, func() bool {
		for _, n := range p.Pool().Status(p.rig.t.Context()).Nodes {
			if n.Name == Name(i) {
				return n.State == state
			}
		}
		return state == ""
	})
}

// Key returns the name of the i'th key that Fill writes. Its value is Key(i) too.
func Key(i int) string { return fmt.Sprint("key:", i) }

// Fill writes the keys numbered from first up to end.
func (p *Proxy) Fill(first, end int) {
	p.rig.t.Helper()
	c := p.Login()
	defer c.Close()
	for i := first; i < end; i++ {
		c.Send("SET", Key(i), Key(i))
	}
	for i := first; i < end; i++ {
		if got := c.Receive(); got != "+OK\r\n" {
			p.rig.t.Fatalf("SET %s: %q", Key(i), got)
		}
	}
}

// Verify reads back what Fill wrote.
func (p *Proxy) Verify(first, end int) {
	p.rig.t.Helper()
	c := p.Login()
	defer c.Close()
	for i := first; i < end; i++ {
		c.Send("GET", Key(i))
	}
	for i := first; i < end; i++ {
		if got := c.Receive(); got != Bulk(Key(i)) {
			p.rig.t.Fatalf("GET %s: %q", Key(i), got)
		}
	}
}

// Dial opens a raw connection to the proxy.
func (p *Proxy) Dial() *Conn {
	p.rig.t.Helper()
	c := Dial(p.rig.t, p.Addr().String())
	if p.rig.TLS != nil {
		c.StartTLS(p.rig.TLS)
	}
	return c
}

// Login is Dial, and gives the password if there is one.
func (p *Proxy) Login() *Conn {
	p.rig.t.Helper()
	c := p.Dial()
	if login := p.Pool().Config.ForClients(); login.Password != "" {
		c.Send("AUTH", login.User, login.Password)
		c.Expect("+OK")
	}
	return c
}

// Reload gives the proxy the rig's config as it is now.
func (p *Proxy) Reload() error {
	r, err := p.Prepare(p.rig.Config)
	if err == nil {
		r.Commit()
	}
	return err
}

// Quiet is a mover.Progress that shows nothing.
func Quiet(string, int64, int64) {}

// Must runs an operator's job, and fails the test if it fails.
func (p *Proxy) Must(job func(*mover.Mover) error) {
	p.rig.t.Helper()
	redistest.Must(p.rig.t, p.Pool().Operate(job))
}

// Add starts one more node and adds it to the pool.
func (p *Proxy) Add(args ...string) *redistest.Server {
	p.rig.t.Helper()
	r := p.rig
	s := redistest.Start(r.t, args...)
	r.Nodes = append(r.Nodes, s)
	redistest.Must(r.t, p.Readd(len(r.Nodes)-1))
	return s
}

// Readd adds node i to the pool, which brings it back after a drain, or calls its drain off.
func (p *Proxy) Readd(i int) error {
	n := store.Node{Name: Name(i), Addr: p.rig.Nodes[i].Addr, Weight: 1}
	return p.Pool().Operate(func(m *mover.Mover) error { return m.Add(p.rig.t.Context(), n, mover.AddOptions{}) })
}

// operate runs an operator's job that gives a report.
func operate[Report any](p *Proxy, job func(*mover.Mover) (Report, error)) (report Report, err error) {
	err = p.Pool().Operate(func(m *mover.Mover) (err error) {
		report, err = job(m)
		return err
	})
	return report, err
}

// Drain drains node i.
func (p *Proxy) Drain(i int, o mover.MoveOptions) (mover.MoveReport, error) {
	return operate(p, func(m *mover.Mover) (mover.MoveReport, error) { return m.Drain(p.rig.t.Context(), Name(i), o, Quiet) })
}

// Rebalance levels the nodes.
func (p *Proxy) Rebalance(o mover.MoveOptions) (mover.MoveReport, error) {
	return operate(p, func(m *mover.Mover) (mover.MoveReport, error) { return m.Rebalance(p.rig.t.Context(), o, Quiet) })
}

// Sweep drops dead entries.
func (p *Proxy) Sweep() (mover.SweepReport, error) {
	return operate(p, func(m *mover.Mover) (mover.SweepReport, error) { return m.Sweep(p.rig.t.Context(), false, Quiet) })
}

// Check compares the nodes with the directory.
func (p *Proxy) Check(fix bool) mover.CheckReport {
	p.rig.t.Helper()
	report, err := operate(p, func(m *mover.Mover) (mover.CheckReport, error) { return m.Check(p.rig.t.Context(), fix, Quiet) })
	redistest.Must(p.rig.t, err)
	return report
}

// Move takes a key's unit to node i.
func (p *Proxy) Move(key string, i int) error {
	return p.Pool().Operate(func(m *mover.Mover) error { return m.Move(p.rig.t.Context(), key, Name(i), mover.Consent{}) })
}

// Transcript is output that may be read while it is being written.
type Transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (t *Transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

func (t *Transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

// Log returns what the proxies have logged so far.
func (r *Rig) Log() string { return r.log.String() }

// AwaitLog waits until the log matches a pattern.
func (r *Rig) AwaitLog(pattern string) {
	r.t.Helper()
	wanted := regexp.MustCompile(pattern)
	redistest.Eventually(r.t, "the log to say "+pattern, func() bool { return wanted.MatchString(r.Log()) })
}
