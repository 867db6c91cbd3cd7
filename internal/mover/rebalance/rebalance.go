// Package rebalance owns the choice of what to move where, in a rebalance and in a drain. It changes
// no key or entry itself: it hands batches to the protocol, and frees the lease between them.
package rebalance

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/membership"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/quarantine"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// Defaults of Options.
const (
	DefaultRate     = 100_000
	DefaultMaxBytes = 64 << 20
)

// Options steer a rebalance or a drain.
type Options struct {
	DryRun   bool  `json:"dry_run"`
	Rate     int   `json:"rate"`      // most keys a second; 0 is DefaultRate
	MaxBytes int64 `json:"max_bytes"` // a rebalance skips a larger unit and a drain warns of it; 0 is DefaultMaxBytes
	Pinned   bool  `json:"pinned"`    // rebalance only: move gathered units too
	Force    bool  `json:"force"`     // drain only: drop the node and its keys, even if it is down
	// OnlyGroups has a grouped pool's rebalance make no override.
	OnlyGroups bool `json:"-"`
	protocol.Consent
}

// Report is the outcome of a rebalance or a drain.
type Report struct {
	Measure string  `json:"measure"` // of Planned and Nodes: "keys" or "bytes"
	Planned int64   `json:"planned"`
	Moved   int64   `json:"moved"`  // keys
	Pinned  int64   `json:"pinned"` // gathered units that a rebalance passed over
	Nodes   []Share `json:"nodes"`  // as the job left them
	report.Findings
}

// job moves keys from nodes that are over their share to those under it.
type job struct {
	Options
	m        *protocol.Manager
	ctx      context.Context
	progress report.Progress
	result   Report
	started  time.Time

	grouped     bool // the pool is
	plan        plan
	measured    time.Time
	leftOut     error // why the first node that is not in the plan is not
	movedLoad   int64 // in the report's measure
	readEntries bool  // some unit's entry was not the one guessed, so they are now read
}

func newJob(ctx context.Context, m *protocol.Manager, o Options, draining string, progress report.Progress) (*job, error) {
	if o.Rate < 0 || o.MaxBytes < 0 {
		return nil, errors.New("rate and max_bytes cannot be negative")
	}
	o.Rate = cmp.Or(o.Rate, DefaultRate)
	o.MaxBytes = cmp.Or(o.MaxBytes, DefaultMaxBytes)
	j := &job{Options: o, m: m, ctx: ctx, progress: progress, started: time.Now(), plan: plan{draining: draining, byBytes: m.Bytes}}
	j.grouped = m.Grouped()
	j.readEntries = j.grouped // they are in memory
	j.result.Measure = "keys"
	if m.Bytes {
		j.result.Measure = "bytes"
	}
	if err := j.measure(); err != nil {
		return nil, err
	}
	j.result.Planned, _ = j.plan.leaving()
	j.result.Nodes = j.plan.shares
	return j, j.plan.checkRoom()
}

// Run balances the active nodes. Only what is over a node's share leaves it.
func Run(ctx context.Context, m *protocol.Manager, o Options, progress report.Progress) (Report, error) {
	j, err := newJob(ctx, m, o, "", progress)
	if err != nil {
		return Report{}, err
	}
	if o.DryRun {
		return j.result, nil
	}
	defer m.Reporter.Clear()
	for _, s := range slices.Clone(j.plan.shares) {
		if err := j.unload(s.node); err != nil {
			return j.result, err
		}
	}
	return j.finish()
}

func (j *job) finish() (Report, error) {
	err := j.measure()
	j.result.Nodes = j.plan.shares
	return j.result, err
}

// measure reads the nodes' loads into the plan. Those that are draining in another
// job are left out. So are those that are down, dirty or refuse writes, which are reported.
func (j *job) measure() error {
	nodes, err := j.m.Topology(j.ctx)
	if err != nil {
		return err
	}
	nodes = slices.DeleteFunc(nodes, func(n store.Node) bool {
		return n.State != store.Active && (n.State != store.Draining || n.Name != j.plan.draining)
	})
	read := make([]Share, len(nodes))
	errs := j.m.VisitAll(j.ctx, nodes, func(i int, c *node.Conn) (err error) {
		read[i], err = j.readShare(nodes[i], c)
		return err
	})
	var shares []Share
	j.leftOut = nil
	for i, n := range nodes {
		j.leftOut = cmp.Or(j.leftOut, errs[i])
		switch {
		case errs[i] == nil:
			shares = append(shares, read[i])
		case n.Name == j.plan.draining:
			return fmt.Errorf("%w; if it is gone for good, drop it and its keys with --force", errs[i])
		case !slices.ContainsFunc(j.result.List, func(f report.Finding) bool { return f.Kind == report.Unavailable && f.Node == n.Name }):
			j.result.AddUnavailable(n.Name, errs[i])
		}
	}
	setTargets(shares)
	j.plan.shares = shares
	j.measured = time.Now()
	return nil
}

func (j *job) readShare(n store.Node, c *node.Conn) (Share, error) {
	s := Share{Name: n.Name, node: n, weight: int64(n.Weight)}
	if n.Name == j.plan.draining {
		s.weight = 0
	} else if err := env.RequireClean(n, c); err != nil {
		return s, err
	}
	// A node that is merely full takes no keys, but can give some up.
	if err := c.CheckWrites(); node.HasCode(err, "OOM") {
		s.full = true
	} else if err != nil && n.Name != j.plan.draining {
		return s, fmt.Errorf("it %w: %w", protocol.ErrNoWrites, err)
	}
	load, err := c.Load()
	if err != nil {
		return s, err
	}
	s.Load, s.bytes = load.Keys, load.Bytes
	if j.plan.byBytes {
		s.Load = load.Bytes
	}
	s.room, err = c.Room()
	if j.Evict && s.room.Evicts() {
		s.room.Free = node.Unlimited
	}
	return s, err
}

// Drain empties a node and retires it. After any failure the node stays closed to new keys, and another Drain carries on.
func Drain(ctx context.Context, m *protocol.Manager, name string, o Options, progress report.Progress) (Report, error) {
	nodes, err := m.Topology(ctx)
	if err != nil && (!o.Force || !errors.Is(err, store.ErrRebuilding)) { // a dead node may be what a rebuild waits for
		return Report{}, err
	}
	n, err := membership.Removable(nodes, name)
	drop := o.Force || n.State == store.Ejected
	if err != nil || n.State == store.Retired || drop && o.DryRun {
		return Report{}, err
	}
	if drop {
		return Report{}, m.Hold(ctx, func(s *protocol.Session) error {
			// A silent proxy is fenced only on live nodes, and this one may still be taking its writes.
			if err := s.Barrier.Notify(nil); err != nil {
				return err
			}
			if err := membership.Leave(s, name, store.Retired); err != nil {
				return err
			}
			if s.Grouped() && n.Live() { // of proxies that are not registered; most likely it is down, and has none
				_ = s.Barrier.ShutOut(n, false)
			}
			return nil
		})
	}
	j, err := newJob(ctx, m, o, name, progress)
	if err != nil {
		return Report{}, err
	}
	if o.DryRun {
		return j.result, nil
	}
	if err := m.HoldReady(ctx, func(s *protocol.Session) error { return membership.Leave(s, name, store.Draining) }); err != nil {
		return j.result, err
	}
	defer m.Reporter.Clear()
	if err := j.drain(n); err != nil {
		return j.result, err
	}
	return j.finish()
}

// drain moves every key, then every entry: one without a key would still send
// writes to the node. No claim can land on the node by now, so this ends.
func (j *job) drain(n store.Node) error {
	if err := j.unload(n); err != nil {
		return err
	}
	c, err := j.m.Dial(j.ctx, n) // a node that is down fails the drain here, before its entries move
	if err != nil {
		return err
	}
	defer c.Close()
	for {
		nodes, err := j.m.Topology(j.ctx)
		if err != nil {
			return err
		}
		n, _ = nodes.Named(n.Name)
		if n.State != store.Draining {
			return fmt.Errorf("node %s became %s during the drain", n.Name, n.State)
		}
		found, err := j.sendEntries(n)
		if err != nil {
			return err
		}
		if found {
			continue
		}
		if err := j.m.HoldReady(j.ctx, func(s *protocol.Session) error { return retire(s, n) }); !errors.Is(err, errChanged) {
			return err
		}
	}
}

// sendEntries moves the units that the directory still has on the node, and reports whether there were any.
func (j *job) sendEntries(n store.Node) (found bool, err error) {
	// A move that is under way may be bringing a unit here.
	if err := j.m.HoldReady(j.ctx, func(s *protocol.Session) error { return s.RecoverOn(n.ID) }); err != nil {
		return false, err
	}
	var units []keyspace.Unit
	flush := func() error {
		defer func() { units = nil }()
		return j.send(protocol.Batch{From: n, List: j.m.KeysOf}, units)
	}
	err = j.m.WalkNode(j.ctx, n.ID, func(u store.Unit, e store.Entry) error {
		if e.Mark == store.Conflicted {
			return fmt.Errorf("node %s has keys in conflict; list them with `ideaproxy check`", n.Name)
		}
		found = true
		units = append(units, keyspace.Unit{ID: u})
		if len(units) == protocol.CallSize {
			return flush()
		}
		return nil
	})
	if err == nil {
		err = flush()
	}
	return found, err
}

var errChanged = errors.New("the node changed")

// retire removes a node that had no entries, if its record is as it was before they were counted.
func retire(s *protocol.Session, n store.Node) error {
	if now, _ := s.Nodes().Named(n.Name); now != n {
		return errChanged
	}
	c, err := s.Conns.Get(n)
	if err != nil {
		return err
	}
	err = keyspace.Scan(c, func(keys []string) error {
		if len(keys) > 0 {
			return fmt.Errorf("it still holds keys that the directory does not give it, such as %s; see `ideaproxy check`", printable.Key(keys[0]))
		}
		return nil
	})
	if err != nil {
		return env.NodeError(n, err)
	}
	if _, err := membership.Removable(s.Nodes(), n.Name); err != nil {
		return err
	}
	if err := quarantine.Evacuate(s, n); err != nil {
		return err
	}
	return membership.Leave(s, n.Name, store.Retired)
}
