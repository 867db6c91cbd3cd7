// Package pool is one proxy's part in a pool, apart from its clients. It owns the View, which is all that
// the proxy knows of the directory and the nodes, and the goroutines that keep it true. Event loops read
// the View, and never wait on it. The package must not touch a client or a loop's connection, and it
// changes the place of a key only by asking the mover.
package pool

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/cluster"
	"github.com/ideaproxy/ideaproxy/internal/balance"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

// Options are what a pool needs beside its config.
type Options struct {
	Logger  *slog.Logger
	Cluster *cluster.Cluster // nil without gossip
	Tuning  mover.Tuning
	Via     func(addr string) string // see node.Dialer
}

// Pool puts the parts together, and is the way in for other packages. It is safe for concurrent use.
type Pool struct {
	*settings

	views    *views    // the current View and its cache
	nodes    *nodes    // a link to each node, and the balancer
	barriers *barriers // tell movers when the loops have seen their marks
	tracker  *tracker  // reads the directory's log, and makes the next View
	vetter   *vetter   // asks the nodes whether the directory is to be believed
	resolver *resolver // looks up and claims entries
}

// New returns a pool that is not yet running.
func New(cfg config.Pool, o Options) (*Pool, error) {
	s, err := newSettings(cfg, o)
	if err != nil {
		return nil, err
	}
	p := &Pool{settings: s, views: newViews(s.Naming)}
	p.nodes = &nodes{settings: s, views: p.views}
	p.nodes.balancer = balance.New(balance.Options{Pool: cfg.Name, Bytes: cfg.BalanceBytes, Cluster: o.Cluster, Read: p.nodes.read})
	p.barriers = &barriers{settings: s, due: wakeup.NewSignal()}
	p.tracker = &tracker{settings: s, views: p.views, nodes: p.nodes, barriers: p.barriers}
	p.vetter = &vetter{settings: s, views: p.views, tracker: p.tracker, suspicion: wakeup.NewSignal()}
	p.tracker.outcome = &p.vetter.outcome
	p.nodes.onCheck = p.vetter.checkSeal
	p.resolver = &resolver{settings: s, views: p.views, tracker: p.tracker, balancer: p.nodes.balancer}
	p.resolver.preloader = &preloader{settings: s, views: p.views, due: wakeup.NewSignal()}
	return p, nil
}

// Start has the pool follow its directory. It fails only if the directory or a node can never be used: one
// that is merely down is waited for. Call Close either way.
func (p *Pool) Start(followers []Follower) error {
	p.followSentinels()
	p.barriers.followers = followers
	if p.IsRing() {
		return (&staticRing{p.settings, p.views, p.nodes}).start()
	}
	if err := p.Sync(); errors.Is(err, store.ErrRefused) {
		return err
	}
	p.tracker.readSeals()
	if err := p.vetter.probeNodes(); err != nil {
		return err
	}
	p.workers.Go(p.tracker.run)
	p.workers.Go(p.vetter.run)
	p.workers.Go(p.barriers.run)
	p.workers.Go(p.resolver.preloader.run)
	p.workers.Go(func() { p.nodes.balancer.Run(p.ctx) })
	return nil
}

// StartChores starts the work that any one proxy does for the whole pool. A rebuild
// is among it, so nothing may still be writing to the nodes under another config.
func (p *Pool) StartChores() {
	if !p.IsRing() {
		(&chores{p.settings, p.views, p.tracker, p.vetter}).start()
	}
}

// Close stops the pool. Its data connections must be closed by now.
func (p *Pool) Close() {
	if v := p.View(); v.Mover != nil {
		v.Mover.Close(p.tuning.Patience)
		p.deregister(v)
	}
	p.cancel()
	if p.directory != nil {
		p.directory.Close()
	}
	p.views.replacing.Lock() // no view, and so no worker, starts after this
	if v := p.View(); v.Mover != nil {
		v.Mover.Close(0)
	}
	p.views.replacing.Unlock()
	p.workers.Wait()
}

// deregister spares the next mover a wait, unless a command of ours might still run.
func (p *Pool) deregister(v *View) {
	if slices.ContainsFunc(v.Nodes, func(n *Node) bool { return n.Link.Unsettled() }) {
		return
	}
	ctx, cancel := context.WithTimeout(p.ctx, time.Second)
	defer cancel()
	proxies, _ := v.Store.Proxies(ctx)
	for _, proxy := range proxies {
		if proxy.Name == p.name {
			_ = v.Store.Forget(ctx, proxy)
		}
	}
}

// View returns the pool as this proxy last saw it.
func (p *Pool) View() *View { return p.views.current() }

// Sync brings the view up to the directory's state at the time of the call.
func (p *Pool) Sync() error { return p.tracker.sync() }

// Resolve places the batch's new units, answers it, and caches the answers.
func (p *Pool) Resolve(b *Batch) { p.resolver.resolve(b) }
