// Package env owns what every job is given: the settings, the directory's store, and
// connections for reading nodes. It never takes the lease, and changes no key and no entry.
package env

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// BulkTimeout is how long a node has to make progress on a large key.
const BulkTimeout = 10 * time.Second

// Options set up a mover.
type Options struct {
	Name         string       // of this proxy
	Naming       store.Naming // as the config has it
	Cut          *group.Cut   // nil unless the pool is grouped
	MaxOverrides int
	Dialer       node.Dialer
	Identity     seal.Identity
	Former       []string // generations that this proxy has seen its directory lose
	Bytes        bool     // balance bytes rather than keys
	CacheKeys    int      // bounds the memory of a rebuild or an adoption
	Logger       *slog.Logger
	LooseTags    *atomic.Bool // set once a script has declared a key with braces that are not the pool's hash tag
	Counters     *report.Counters
	Reporter     report.Reporter
	Tuning
}

// Env is one proxy's access to one generation of a directory. It never changes, so jobs can share it.
type Env struct {
	Options
	Store  *store.Store
	Mirror *Mirror
	// Naming is that of the options, but at 64 bits in a grouped pool, where it gives names.
	Naming store.Naming
	// Lifetime ends when the mover is closed. Work under the lease runs in it
	// rather than in the job's context, so that cancelling a job does not tear a batch.
	Lifetime context.Context
}

// Topology reads the nodes. It returns them even with [store.ErrRebuilding] or [ErrAdopting].
func (e *Env) Topology(ctx context.Context) (store.Topology, error) {
	state, err := e.Store.State(ctx, 0)
	if err == nil && !state.Ready {
		err = store.ErrRebuilding
	} else if state.Nodes.Ring() != "" {
		err = ErrAdopting
	}
	return state.Nodes, err
}

// Dial opens a control connection. No mover fences those, so it must not be used to change keys.
func (e *Env) Dial(ctx context.Context, n store.Node) (*node.Conn, error) {
	return e.DialAs(ctx, n, e.ControlName())
}

// ControlName is the name of this proxy's control connections.
func (e *Env) ControlName() node.Name {
	return node.Name{Role: node.Control, Generation: e.Store.Generation(), Owner: e.Name}
}

// DialAs opens a connection under a name.
func (e *Env) DialAs(ctx context.Context, n store.Node, name node.Name) (*node.Conn, error) {
	c, err := e.Dialer.Dial(ctx, n.Addr, name)
	if err != nil {
		return nil, NodeError(n, err)
	}
	c.Timeout = max(c.Timeout, BulkTimeout)
	return c, nil
}

// Visit runs f on a control connection to a node, and closes it.
func (e *Env) Visit(ctx context.Context, n store.Node, f func(*node.Conn) error) error {
	c, err := e.Dial(ctx, n)
	if err != nil {
		return err
	}
	defer c.Close()
	return NodeError(n, f(c))
}

// VisitAll visits several nodes at a time, and returns each one's error.
func (e *Env) VisitAll(ctx context.Context, nodes store.Topology, f func(i int, c *node.Conn) error) []error {
	errs := make([]error, len(nodes))
	var group errgroup.Group
	group.SetLimit(32)
	for i, n := range nodes {
		group.Go(func() error {
			errs[i] = e.Visit(ctx, n, func(c *node.Conn) error { return f(i, c) })
			return nil
		})
	}
	_ = group.Wait()
	return errs
}

// VisitLive runs f on a control connection to each live node in turn, until it fails.
// A node that cannot be dialled is reported as unavailable, and passed over.
func (e *Env) VisitLive(ctx context.Context, nodes store.Topology, findings *report.Findings, f func(store.Node, *node.Conn) error) error {
	for _, n := range nodes.Live() {
		c, err := e.Dial(ctx, n)
		if err != nil {
			findings.AddUnavailable(n.Name, err)
			continue
		}
		err = f(n, c)
		c.Close()
		if err != nil {
			return err
		}
	}
	return nil
}

// TryAll returns, for each node, why it cannot be dialled, or nil.
func (e *Env) TryAll(ctx context.Context, nodes ...store.Node) []error {
	return e.VisitAll(ctx, nodes, func(int, *node.Conn) error { return nil })
}

// Reachable returns the nodes that answer.
func (e *Env) Reachable(ctx context.Context, nodes store.Topology) (up store.Topology) {
	for i, err := range e.TryAll(ctx, nodes...) {
		if err == nil {
			up = append(up, nodes[i])
		}
	}
	return up
}

// JudgeSeal reads a node's seal, and returns what it says of this directory.
func (e *Env) JudgeSeal(c *node.Conn, n store.Node, nodes store.Topology) (seal.Seal, seal.Verdict, error) {
	s, err := seal.Read(c)
	if err != nil {
		return s, seal.Missing, err
	}
	expected := seal.Expected{Pool: e.Identity.Pool, Generation: e.Store.Generation(), Topology: nodes, Cut: e.Cut}
	verdict, err := expected.Judge(s, n, c.RunID)
	return s, verdict, err
}

// OwnKey returns the name of one of the pool's own keys, which clients cannot use.
func (e *Env) OwnKey(name string) string { return store.KeyPrefix + e.Dialer.Pool + "}:" + name }
