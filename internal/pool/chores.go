package pool

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	choreEvery = 100 * time.Millisecond
	// failureSpacing is the time that one of server_failure_limit's failures stands for.
	failureSpacing = 500 * time.Millisecond
)

// StartChores starts the work that any one proxy does for the whole pool. A rebuild
// is among it, so nothing may still be writing to the nodes under another config.
func (p *Pool) StartChores() {
	if p.stateless() {
		return
	}
	p.active.Store(true)
	p.forgetDoubt() // it may have been about the pool that this one has replaced
	p.chore("cannot finish a rebuild or a move", time.Second, p.recover)
	p.chore("cannot upgrade the directory", 5*time.Second, p.upgrader())
	p.chore("a node's seal is out of date", 5*time.Second, p.reseal)
	p.chore("cannot add a server of the config", 5*time.Second, p.reconciler())
	p.chore("a restarted node takes no new keys yet", 30*time.Second, p.cleanNodes)
	if p.Config.AutoEjectHosts {
		p.chore("cannot eject a node", time.Second, p.eject)
		p.chore("an ejected node is not back", time.Second, p.readmitter())
	}
	if p.Config.SweepInterval > 0 {
		p.chore("the sweep failed", p.Config.SweepInterval, p.sweeper())
	}
}

func (p *Pool) recover(v *View) error {
	if !v.unattended && !mover.Relocating(v.topology) {
		return nil
	}
	if !v.built { // a rebuild that has run for a second was not refused again
		defer time.AfterFunc(time.Second, p.forgetDoubt).Stop()
	}
	err := v.mover.Recover(p.ctx)
	if err == nil {
		return p.sync()
	}
	if !v.built && errors.Is(err, seal.ErrNotOurs) {
		p.vetted.Store(&finding{v.Generation, err})
	}
	return err
}

// mayChange reports whether a generation may be worked on. One that is only waiting
// for nodes or for its upgrade may, since that work is what ends the wait.
func (p *Pool) mayChange(v *View) bool {
	doubt := p.doubt(v.Generation)
	return !v.built || doubt == nil || errors.Is(doubt, errUndecided) || errors.Is(doubt, errUnverified)
}

// chore runs do at each new view and every little while. It backs off to maxWait while that fails.
func (p *Pool) chore(complaint string, maxWait time.Duration, do func(*View) error) {
	p.workers.Go(func() {
		var logged time.Time
		for wait := choreEvery; ; {
			v := p.View()
			var err error
			if v.mover != nil && p.mayChange(v) {
				err = do(v)
			}
			wake := v.over
			if err == nil {
				wait, logged = choreEvery, time.Time{}
			} else if wait, wake = min(2*wait, maxWait), nil; p.ctx.Err() == nil && time.Since(logged) > 30*time.Second {
				p.Log.Warn(complaint, "cause", err)
				logged = time.Now()
			}
			if !pause(p.ctx, wait, wake) {
				return
			}
		}
	})
}

// newcomers returns the config's servers that the topology has never had.
func (p *Pool) newcomers(t store.Topology) (nodes store.Topology) {
	names, addrs := map[string]bool{}, map[string]bool{}
	for _, n := range t {
		names[n.Name] = true
		addrs[n.Addr] = addrs[n.Addr] || n.State != store.Retired
	}
	for _, s := range p.Config.Servers {
		if !names[s.Name] && !addrs[s.Addr] {
			nodes = append(nodes, store.Node{Name: s.Name, Addr: s.Addr, Weight: s.Weight, State: store.Active})
		}
	}
	return nodes
}

// reconciler adds the config's new servers. The pool is not ready before its
// first try, since one of them may hold keys, which a rebuild must then find.
func (p *Pool) reconciler() func(*View) error {
	var done *Layout
	return func(v *View) (err error) {
		if v.Layout == done {
			return nil
		}
		if done == nil {
			p.warnOfDifferences(v.topology)
		}
		known := v.topology
		for _, n := range p.newcomers(v.topology) {
			p.Log.Info("adding a server of the config", "node", n.Name)
			if failed := v.mover.Add(p.ctx, n, mover.AddOptions{}); errors.Is(failed, mover.ErrNotEmpty) {
				known = known.With(n)
			} else {
				err = errors.Join(err, failed)
			}
		}
		if len(known) > len(v.topology) {
			if err := p.syncWith(known); err != nil {
				return err
			}
		}
		if done = v.Layout; err != nil {
			done = &Layout{}
		}
		if p.reconciled.Swap(true) {
			return err
		}
		return errors.Join(err, p.sync())
	}
}

func (p *Pool) warnOfDifferences(t store.Topology) {
	if p.Config.AdoptFrom != "" && t.Ring() == "" {
		p.Log.Warn("the pool no longer follows a ring; remove adopt_from")
	}
	for _, s := range p.Config.Servers {
		n, named := t.Named(s.Name)
		if at := slices.IndexFunc(t, func(n store.Node) bool { return n.Addr == s.Addr && n.State != store.Retired }); !named && at >= 0 {
			p.Log.Warn("a server of the config keeps the name it has in the directory", "node", t[at].Name, "config", s.Name)
		} else if n.State == store.Retired {
			p.Log.Warn("a server of the config was drained, and stays out; remove its line, or use `ideaproxy node add`", "node", n.Name)
		} else if named && (n.Addr != s.Addr || n.Weight != s.Weight) {
			p.Log.Warn("a server of the config keeps the address and weight it has in the directory; change them with `ideaproxy node add`",
				"node", n.Name, "addr", n.Addr, "weight", n.Weight)
		}
	}
	for _, n := range t.Live() {
		if !slices.ContainsFunc(p.Config.Servers, func(s config.Server) bool { return s.Name == n.Name || s.Addr == n.Addr }) {
			p.Log.Warn("a node of the pool is not in the config; add its line, or remove it with `ideaproxy node drain`", "node", n.Name)
		}
	}
}

func (p *Pool) cleanNodes(v *View) (err error) {
	for _, n := range v.Nodes {
		if !v.Ready || n.Link.RunID() == "" || n.Clean() {
			continue
		}
		// It may be the link that is behind, if its name now means another server.
		if c, failed := n.Link.dial(node.Control, ""); failed == nil {
			c.Close()
		}
		if !n.Clean() {
			err = errors.Join(err, p.inTurn(v, "clean/"+n.Name, time.Second, func() error { return v.mover.Clean(p.ctx, n.Name) }))
		}
	}
	return err
}

// inTurn runs f unless another proxy is at it, or was within the last rest.
func (p *Pool) inTurn(v *View, chore string, rest time.Duration, f func() error) error {
	if ours, err := v.store.Turn(p.ctx, chore, p.name, rest); err != nil || !ours {
		return err
	}
	ctx, cancel := context.WithCancel(p.ctx)
	var keeping sync.WaitGroup
	keeping.Go(func() {
		for pause(ctx, rest/2, nil) {
			_, _ = v.store.Turn(ctx, chore, p.name, rest)
		}
	})
	defer keeping.Wait()
	defer cancel()
	return f()
}

// failing is never true of a node under Sentinel: it is about to be replaced, and its readmission would empty the successor.
func (p *Pool) failing(n *Node) bool {
	_, watched := node.MasterName(n.Addr)
	h := n.Link.health.Load()
	return !watched && h.err != nil && time.Since(h.since) >= time.Duration(p.Config.ServerFailureLimit)*failureSpacing
}

func (p *Pool) eject(v *View) (err error) {
	for _, n := range v.Nodes {
		if v.Ring == nil && p.failing(n) {
			err = errors.Join(err, v.mover.Eject(p.ctx, n.Node))
		}
	}
	return err
}

func (p *Pool) readmitter() func(*View) error {
	since := map[store.Node]time.Time{}
	return func(v *View) (err error) {
		still := map[store.Node]time.Time{}
		for _, n := range v.topology {
			if n.State != store.Ejected {
				continue
			}
			if still[n] = since[n]; still[n].IsZero() {
				still[n] = time.Now()
			}
			if v.Ready && time.Since(still[n]) >= p.Config.ServerRetryTimeout {
				err = errors.Join(err, v.mover.Readmit(p.ctx, n))
			}
		}
		since = still
		return err
	}
}

func (p *Pool) sweeper() func(*View) error {
	last := time.Now()
	return func(v *View) error {
		if !v.Ready || v.Ring != nil || time.Since(last) < p.Config.SweepInterval {
			return nil
		}
		last = time.Now()
		return p.inTurn(v, "sweep", p.Config.SweepInterval, func() error {
			report, err := v.mover.Sweep(p.ctx, false, func(string, int64, int64) {})
			p.Log.Debug("swept", "dropped", report.Dropped, "took", time.Since(last).Round(time.Millisecond))
			return err
		})
	}
}
