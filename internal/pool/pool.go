// Package pool is one proxy's part in a pool, apart from its clients: it
// follows the directory, caches entries, watches the nodes, and takes its
// turn at the chores. Event loops read its View, and never wait on it.
package pool

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/cluster"
	"github.com/ideaproxy/ideaproxy/internal/balance"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// defaultPatience stands in for timeout, where that is not set, in every wait but that for a node's reply.
const defaultPatience = 5 * time.Second

// Options are what a pool needs beside its config.
type Options struct {
	Logger  *slog.Logger
	Cluster *cluster.Cluster // nil without gossip
	Tuning  mover.Tuning
	Via     func(addr string) string // see node.Dialer
}

// Pool is safe for concurrent use.
type Pool struct {
	Config    config.Pool
	Naming    store.Naming
	Patience  time.Duration
	Log       *slog.Logger
	ClientTLS *tls.Config // nil if clients speak plain text

	name      string // of this proxy; new at each start
	identity  seal.Identity
	tuning    mover.Tuning
	directory redis.UniversalClient
	dialer    node.Dialer
	balancer  *balance.Balancer
	followers []Follower
	counters  counters
	tally     mover.Tally

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	view       atomic.Pointer[View]
	caching    sync.Mutex // makes a change of view and of its cache one step
	syncing    sync.Mutex // one reader of the log at a time
	opening    sync.Mutex // orders updates of which nodes are open
	trouble    atomic.Pointer[error]
	barrier    atomic.Pointer[barrier]
	reack      signal
	mayPreload signal
	histories  map[string]History // guarded by caching
	reconciled atomic.Bool        // the config's servers have been offered to the topology
	looseTags  atomic.Bool        // a script has declared a key with a loose tag
	active     atomic.Bool        // its chores have started

	vetting   sync.Mutex // one survey of the seals at a time
	vetted    atomic.Pointer[finding]
	suspicion signal
	former    []string // generations that the directory has lost; guarded by syncing
}

// New returns a pool that is not yet running.
func New(cfg config.Pool, o Options) (*Pool, error) {
	host, _ := os.Hostname()
	p := &Pool{
		Config:     cfg,
		Naming:     store.Naming{HashTag: cfg.HashTag, Bits: cfg.UnitBits, PinPrefixes: cfg.PinPrefixes},
		Patience:   cmp.Or(cfg.Timeout, defaultPatience),
		Log:        cmp.Or(o.Logger, slog.Default()).With("pool", cfg.Name),
		name:       url.QueryEscape(host) + "-" + strings.ToLower(rand.Text()[:10]) + sealingSuffix,
		tuning:     o.Tuning,
		histories:  map[string]History{},
		reack:      newSignal(),
		mayPreload: newSignal(),
		suspicion:  newSignal(),
	}
	p.identity = seal.Identity{Pool: cfg.Name, DB: cfg.RedisDB, Naming: seal.DescribeNaming(p.Naming), Directory: describeDirectory(cfg.Directory, host)}
	var err error
	if p.ClientTLS, err = cfg.ClientTLS.Listening(); err != nil {
		return nil, fmt.Errorf("client_tls: %w", err)
	}
	if p.dialer, err = newDialer(&cfg, p.Patience); err != nil {
		return nil, fmt.Errorf("node_tls: %w", err)
	}
	p.dialer.Via = o.Via
	if !p.stateless() {
		if p.directory, err = cfg.DirectoryClient(); err != nil {
			return nil, err
		}
	}
	if p.tuning.Patience == 0 { // a proxy may wait this long on a node before it can answer
		p.tuning.Patience = 2*time.Second + min(cfg.Timeout, defaultPatience)
	}
	p.balancer = balance.New(balance.Options{Pool: cfg.Name, Bytes: cfg.BalanceBytes, Cluster: o.Cluster, Read: p.read})
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.view.Store(&View{Layout: &Layout{}, cache: newCache(0), over: make(chan struct{})})
	return p, nil
}

// Start has the pool follow its directory. It fails only if the directory or a node can never be used: one
// that is merely down is waited for. Call Close either way.
func (p *Pool) Start(followers []Follower) error {
	p.followSentinels()
	if p.followers = followers; p.stateless() {
		return p.startRing()
	}
	if err := p.sync(); errors.Is(err, store.ErrRefused) {
		return err
	}
	if err := p.probeNodes(); err != nil {
		return err
	}
	p.workers.Go(p.follow)
	p.workers.Go(p.vetWhenDue)
	p.workers.Go(p.acknowledge)
	p.workers.Go(p.preloadWhenDue)
	p.workers.Go(func() { p.balancer.Run(p.ctx) })
	return nil
}

// Close stops the pool. Its data connections must be closed by now.
func (p *Pool) Close() {
	v := p.View()
	if v.mover != nil {
		v.mover.Close(p.tuning.Patience)
		p.deregister(v)
	}
	if p.cancel(); p.directory != nil {
		p.directory.Close()
	}
	p.syncing.Lock() // no view, and so no worker, starts after this
	if v = p.View(); v.mover != nil {
		v.mover.Close(0)
	}
	p.syncing.Unlock()
	p.workers.Wait()
}

// deregister spares the next mover a wait, unless a command of ours might still run.
func (p *Pool) deregister(v *View) {
	if slices.ContainsFunc(v.Nodes, func(n *Node) bool { return n.Link.Unsettled() }) {
		return
	}
	ctx, cancel := context.WithTimeout(p.ctx, time.Second)
	defer cancel()
	proxies, _ := v.store.Proxies(ctx)
	for _, proxy := range proxies {
		if proxy.Name == p.name {
			_ = v.store.Forget(ctx, proxy)
		}
	}
}

// View returns the pool as this proxy last saw it.
func (p *Pool) View() *View { return p.view.Load() }

// Problem says why the pool cannot serve every key it should, apart from nodes that are down.
func (p *Pool) Problem() error {
	if err := p.trouble.Load(); err != nil {
		return *err
	}
	v := p.View()
	if v.Ready {
		return nil
	}
	if doubt := p.doubt(v.Generation); doubt != nil && (v.built || !errors.Is(doubt, store.ErrRebuilding)) {
		return doubt
	}
	for _, n := range v.Nodes {
		if err := n.Link.Err(); err != nil {
			return fmt.Errorf("%w, and waits for node %s: %w", store.ErrRebuilding, n.Name, err)
		}
	}
	return store.ErrRebuilding
}

// callTimeout bounds one exchange with the directory.
func (p *Pool) callTimeout() (context.Context, context.CancelFunc) {
	return context.WithTimeout(p.ctx, max(p.Patience, time.Second))
}

// read is the balancer's view of a node.
func (p *Pool) read(ctx context.Context, name string) (balance.Reading, error) {
	n := p.View().named[name]
	if n == nil {
		return balance.Reading{}, fmt.Errorf("no node %s", name)
	}
	load, err := n.Link.Load(ctx)
	return balance.Reading(load), err
}

// reopen tells the balancer which nodes take new keys.
func (p *Pool) reopen() {
	p.opening.Lock()
	defer p.opening.Unlock()
	for _, n := range p.View().Nodes {
		p.balancer.SetOpen(n.ID, n.Open())
	}
}

// signal wakes one waiting goroutine, now or when it next waits.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// pause waits for d or for wake, and reports whether ctx is still alive.
func pause(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	select {
	case <-ctx.Done():
	case <-wake:
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
