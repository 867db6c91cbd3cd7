// Package mover changes a pool: its nodes, and where its units live.
//
// Work is done in short tenures of the directory's lease. There is one way to
// fail: any error ends the tenure, and the next one, on whichever proxy, fences
// its predecessors and settles what the journal says was left unfinished.
package mover

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	batchUnits  = 1000             // in one call to the directory or a node
	moveUnits   = 2000             // moved under one mark
	batchBytes  = 16 << 20         // moved under one mark, unless one unit is larger
	bulkTimeout = 10 * time.Second // for a node to make progress on a large key
)

// Options set up a Mover.
type Options struct {
	Name      string // of this proxy
	Naming    store.Naming
	Dialer    node.Dialer
	Identity  seal.Identity
	Former    []string // generations that this proxy has seen its directory lose
	Bytes     bool     // level bytes rather than keys
	CacheKeys int      // bounds the memory of a rebuild or an adoption
	Logger    *slog.Logger
	Tally     *Tally
	Reporter  Reporter
	Tuning
}

// Tuning holds what only tests change. The zero value is right.
type Tuning struct {
	// Patience is how long a silent proxy has before it is fenced. Raising it
	// lengthens the wait on marked units; lowering it cuts off slow proxies.
	Patience time.Duration
	// LeaseTTL is how long a dead mover's marks stand.
	LeaseTTL time.Duration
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

// Progress is told how far a job has come. Total is 0 when unknown.
type Progress func(stage string, done, total int64)

func quiet(string, int64, int64) {}

// Mover works on one generation of a directory. It is safe for concurrent use.
type Mover struct {
	Options
	store *store.Store
	life  context.Context // outlives any one job, so that cancelling a job does not tear a batch
	stop  context.CancelFunc

	turn   chan struct{}                   // held through a tenure; guards the fields below
	idle   map[string]*node.Conn           // by address, between tenures
	fenced map[store.Proxy]map[string]bool // on which addresses
	dumps  map[[2]string]bool              // whether the second run id restores what the first dumps
}

// New returns a Mover, which does nothing until asked.
func New(s *store.Store, o Options) *Mover {
	if o.Patience == 0 {
		o.Patience = 2 * time.Second
	}
	if o.LeaseTTL == 0 {
		o.LeaseTTL = 3 * time.Second
	}
	m := &Mover{
		Options: o, store: s, turn: make(chan struct{}, 1),
		idle: map[string]*node.Conn{}, fenced: map[store.Proxy]map[string]bool{}, dumps: map[[2]string]bool{},
	}
	m.life, m.stop = context.WithCancel(context.Background())
	return m
}

// Close gives a tenure in progress the grace period to finish, then ends all work.
func (m *Mover) Close(grace time.Duration) {
	select {
	case m.turn <- struct{}{}:
		defer func() { <-m.turn }()
	case <-time.After(grace):
	}
	m.stop()
}

func (m *Mover) reached(step Step) {
	if m.OnStep != nil {
		m.OnStep(step)
	}
}

// topology reads the nodes without taking the lease.
func (m *Mover) topology(ctx context.Context) (store.Topology, error) {
	state, err := m.store.State(ctx, 0)
	if err == nil && !state.Ready {
		err = store.ErrRebuilding
	} else if state.Nodes.Ring() != "" {
		err = ErrAdopting
	}
	return state.Nodes, err
}

// look opens a connection that must not change keys, and so needs no lease.
func (m *Mover) look(ctx context.Context, n store.Node) (*node.Conn, error) {
	return m.dial(ctx, n, m.controlName())
}

func (m *Mover) controlName() node.Name {
	return node.Name{Role: node.Control, Generation: m.store.Generation(), Owner: m.Name}
}

func (m *Mover) dial(ctx context.Context, n store.Node, name node.Name) (*node.Conn, error) {
	c, err := m.Dialer.Dial(ctx, n.Addr, name)
	if err != nil {
		return nil, onNode(n, err)
	}
	c.Timeout = max(c.Timeout, bulkTimeout)
	return c, nil
}

// visit runs f on a connection of its own to each node, several at a time, and returns each one's error.
func (m *Mover) visit(ctx context.Context, nodes store.Topology, f func(i int, c *node.Conn) error) []error {
	errs := make([]error, len(nodes))
	var group errgroup.Group
	group.SetLimit(32)
	for i, n := range nodes {
		group.Go(func() error {
			c, err := m.look(ctx, n)
			if err == nil {
				defer c.Close()
				err = onNode(n, f(i, c))
			}
			errs[i] = err
			return nil
		})
	}
	_ = group.Wait()
	return errs
}

// reachable returns the nodes that answer, finding out for all of them at once.
func (t *tenure) reachable(nodes store.Topology) (up store.Topology) {
	for i, err := range t.visit(t.ctx, nodes, func(int, *node.Conn) error { return nil }) {
		if err == nil {
			up = append(up, nodes[i])
		}
	}
	return up
}

func onNode(n store.Node, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("node %s: %w", n.Name, err)
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// ownKey returns the name of one of the pool's own keys, which clients cannot use.
func (m *Mover) ownKey(name string) string { return store.KeyPrefix + m.Dialer.Pool + "}:" + name }

func reserved(key string) bool { return strings.HasPrefix(key, store.KeyPrefix) }
