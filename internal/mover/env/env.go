// Package env owns what every job is given: the settings, the directory's store, and
// connections for reading nodes. It never takes the lease, and changes no key and no entry.
package env

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

// BulkTimeout is how long a node has to make progress on a large key.
const BulkTimeout = 10 * time.Second

// Options set up a mover.
type Options struct {
	Name      string // of this proxy
	Naming    store.Naming
	Dialer    node.Dialer
	Identity  seal.Identity
	Former    []string // generations that this proxy has seen its directory lose
	Bytes     bool     // balance bytes rather than keys
	CacheKeys int      // bounds the memory of a rebuild or an adoption
	Logger    *slog.Logger
	Counters  *report.Counters
	Reporter  report.Reporter
	Tuning
}

// Env is one proxy's access to one generation of a directory. It never changes, so jobs can share it.
type Env struct {
	Options
	Store *store.Store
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
	expected := seal.Expected{Pool: e.Identity.Pool, Generation: e.Store.Generation(), Topology: nodes}
	verdict, err := expected.Judge(s, n, c.RunID)
	return s, verdict, err
}

// OwnKey returns the name of one of the pool's own keys, which clients cannot use.
func (e *Env) OwnKey(name string) string { return store.KeyPrefix + e.Dialer.Pool + "}:" + name }

// UnitOf returns the unit of a key, and whether the key is alone in it.
func (e *Env) UnitOf(key string) (u store.Unit, plain bool) { return e.Naming.Unit([]byte(key)) }

// UnitsOf returns the unit of each key.
func (e *Env) UnitsOf(keys []string) []store.Unit {
	units := make([]store.Unit, len(keys))
	for i, key := range keys {
		units[i], _ = e.UnitOf(key)
	}
	return units
}

// KeysOf scans a whole node for the keys of some units.
func (e *Env) KeysOf(c *node.Conn, units map[store.Unit]bool) (found []string, err error) {
	seen := map[string]bool{}
	err = keyspace.Scan(c, func(keys []string) error {
		for i, u := range e.UnitsOf(keys) {
			if units[u] && !seen[keys[i]] {
				seen[keys[i]] = true
				found = append(found, keys[i])
			}
		}
		return nil
	})
	return found, err
}

// Errors that callers act on.
var (
	ErrDirty    = errors.New("it restarted and has not been checked for strays yet")
	ErrAdopting = errors.New("the pool still follows its old ring; finish the switch with `ideaproxy adopt`")
)

// RequireClean returns [ErrDirty] unless c leads to the server that was last found free of strays.
func RequireClean(n store.Node, c *node.Conn) error {
	if c.RunID != n.RunID {
		return ErrDirty
	}
	return nil
}

// Transient reports whether a failure may well be gone at the next try.
func Transient(err error) bool {
	return errors.Is(err, ErrDirty) || errors.Is(err, store.ErrDeposed) || errors.Is(err, store.ErrStale) || errors.Is(err, store.ErrRebuilding)
}

// NodeError puts a node's name before an error. Nil stays nil.
func NodeError(n store.Node, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("node %s: %w", n.Name, err)
}

// Backoff sleeps between the polls of a wait that began at start, longer as the wait grows.
// In the first millisecond it does not sleep, since the shortest sleep takes about that long.
func Backoff(ctx context.Context, start time.Time) error {
	wakeup.Sleep(ctx, min((time.Since(start)-time.Millisecond)/4, 20*time.Millisecond), nil)
	return ctx.Err()
}

// Tuning holds what only tests change. The zero value is right.
type Tuning struct {
	// Patience is how long a silent proxy has before it is fenced. Raising it
	// lengthens the wait on marked units; lowering it cuts off slow proxies.
	Patience time.Duration
	// LeaseTTL is how long a dead mover's marks stand.
	LeaseTTL time.Duration
	// ServeAtOnce has even a small pool serve before its rebuild has scanned it.
	ServeAtOnce bool
	// PieceBytes has smaller keys go in pieces, and in pieces of that size.
	PieceBytes int64
	// OnStep is called after each step, so that a test can stop there.
	OnStep func(Step)
	// NoFence trusts silent proxies. It loses writes, and proves that tests notice.
	NoFence bool
	// Omit takes out one safeguard, to prove that the explorer of interleavings notices.
	Omit Omission
}

// Omission is a safeguard that a test takes out. Each one loses writes.
type Omission string

// The omissions.
const (
	OmitLeaseProof  Omission = "lease proof"  // a barrier counts although its lease has passed to another
	OmitServerProof Omission = "server proof" // a scan counts although the node is now another server
	OmitFormerFence Omission = "former fence" // a node's old address is not fenced

)

// Step is a point in a mover's work.
type Step string

// The steps of a move, in order, then those of other work.
const (
	Marked    Step = "marked"
	Quiet     Step = "quiet"
	Dumped    Step = "dumped"
	Staged    Step = "staged" // a piece of a large key is written
	Copied    Step = "copied"
	Committed Step = "committed"
	Deleted   Step = "deleted"

	HalfDone       Step = "halfDone"       // a large batch is partly marked, or partly unmarked
	Listed         Step = "listed"         // a node was scanned for the keys of its groups
	SweepScanned   Step = "sweepScanned"   // a sweep has scanned the nodes, and marked nothing yet
	SweepMarked    Step = "sweepMarked"    // dead entries are marked, and not yet dropped
	SweepRescanned Step = "sweepRescanned" // it has scanned them again
	Scanned        Step = "scanned"        // a rebuild recorded a batch of units
)

// Reached tells a test that a step is done, unless it has no name.
func (t Tuning) Reached(step Step) {
	if t.OnStep != nil && step != "" {
		t.OnStep(step)
	}
}
