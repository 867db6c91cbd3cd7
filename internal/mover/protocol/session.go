// Package protocol owns the lease, and the steps whose order keeps data safe: barriers, seals, the move and its
// recovery. It knows no job, and never decides what should move. Start at [Session.Move].
//
// A job works in short sessions, each under one lease. It cannot reach the journal or the steps of a move, and
// it removes a copy or drops an entry through a [Permit]. There is one way to fail: any error ends the session,
// and the next one, on whichever proxy, fences its predecessors and recovers what they left unfinished.
package protocol

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

// Manager runs one proxy's sessions, one at a time. It is safe for concurrent use.
type Manager struct {
	*env.Env
	stop context.CancelFunc // ends Lifetime

	turn    chan struct{} // held through a session; guards what sessions hand on to each other, below
	idle    map[string]*node.Conn
	fenced  fencedProxies
	formats dumpFormats
}

// Session is one holding of the lease. It must not be used once the function that was given it returns.
type Session struct {
	*env.Env
	*Lease
	Conns   *Conns
	Seals   *Seals
	Barrier *Barrier
	formats dumpFormats
}

// NewManager returns a Manager for one generation of a directory.
func NewManager(directory *store.Store, o env.Options) *Manager {
	o.Patience = cmp.Or(o.Patience, 2*time.Second)
	o.LeaseTTL = cmp.Or(o.LeaseTTL, 3*time.Second)
	lifetime, stop := context.WithCancel(context.Background())
	return &Manager{
		Env: &env.Env{Options: o, Store: directory, Lifetime: lifetime}, stop: stop,
		turn: make(chan struct{}, 1), idle: map[string]*node.Conn{}, fenced: fencedProxies{}, formats: dumpFormats{},
	}
}

// Close gives a session in progress the grace period to finish, then ends all work.
func (m *Manager) Close(grace time.Duration) {
	select {
	case m.turn <- struct{}{}:
		defer func() { <-m.turn }()
	case <-time.After(grace):
	}
	m.stop()
}

// Hold takes the lease, runs f as the pool's one mover, and releases it. ctx bounds only the wait for the lease.
func (m *Manager) Hold(ctx context.Context, f func(*Session) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case m.turn <- struct{}{}:
		defer func() { <-m.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	granted, err := m.acquire(ctx)
	if err != nil {
		return err
	}
	held, cancel := context.WithCancel(m.Lifetime)
	s := &Session{Env: m.Env, Lease: &Lease{Ctx: held, granted: granted}, formats: m.formats}
	s.Conns = &Conns{env: m.Env, lease: s.Lease, idle: m.idle, open: map[string]*node.Conn{}}
	s.Seals = &Seals{env: m.Env, lease: s.Lease, conns: s.Conns}
	s.Barrier = &Barrier{env: m.Env, lease: s.Lease, seals: s.Seals, fenced: m.fenced}
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for wakeup.Sleep(held, m.LeaseTTL/4, nil) {
			_ = granted.Renew(held) // if it lapses, the next write is refused
		}
	})
	err = f(s)
	cancel()
	renewing.Wait()
	s.Conns.release(err == nil)
	releasing, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = granted.Release(releasing) // or it expires
	return err
}

// HoldReady is Hold for work that cannot be done during a rebuild.
func (m *Manager) HoldReady(ctx context.Context, f func(*Session) error) error {
	return m.Hold(ctx, func(s *Session) error {
		if !s.Ready() {
			return store.ErrRebuilding
		}
		return f(s)
	})
}

// HoldRecovered is HoldReady for work that must not meet a half-done move.
func (m *Manager) HoldRecovered(ctx context.Context, f func(*Session) error) error {
	return m.HoldReady(ctx, func(s *Session) error {
		if err := s.Recover(); err != nil {
			return err
		}
		return f(s)
	})
}

func (m *Manager) acquire(ctx context.Context) (*store.Lease, error) {
	for start := time.Now(); ; {
		granted, err := m.Store.Acquire(m.Lifetime, m.Name, m.LeaseTTL)
		if !errors.Is(err, store.ErrLeased) {
			return granted, err
		}
		if err := env.Backoff(ctx, start); err != nil {
			return nil, fmt.Errorf("%w: %w", store.ErrLeased, err)
		}
	}
}

// Everywhere runs f on each node in turn, while no key is between two of them.
// It starts only if every node answers, and is clean.
func (m *Manager) Everywhere(ctx context.Context, f func(*node.Conn) error) error {
	return m.HoldRecovered(ctx, func(s *Session) error {
		live := s.Nodes().Live()
		for _, n := range live {
			if err := s.Conns.requireClean(n); err != nil {
				return err
			}
		}
		// Oldest version first, so that a command which only newer ones know fails before any node has changed.
		slices.SortStableFunc(live, func(a, b store.Node) int { return s.Conns.Opened(a).CompareVersion(s.Conns.Opened(b)) })
		for _, n := range live {
			if err := f(s.Conns.Opened(n)); err != nil {
				return env.NodeError(n, err)
			}
		}
		return s.renew() // if the lease has lapsed, another mover may have moved keys meanwhile
	})
}

// CallSize is the most units or keys in one call to the directory or a node.
const CallSize = 1000

// Lease is a session's right to write to the directory. It leaves out what only a move may write.
type Lease struct {
	Ctx     context.Context // ends with the session
	granted *store.Lease
}

// Nodes returns the topology. Only the lease's holder can change it, so it is newer than any job's copy.
func (l *Lease) Nodes() store.Topology { return l.granted.Nodes }

// Ready reports whether the directory is serving, rather than being rebuilt.
func (l *Lease) Ready() bool { return l.granted.Ready }

// Format returns how the directory is stored.
func (l *Lease) Format() store.Format { return l.granted.Format }

// Current returns the latest record of a node, if it is still live.
func (l *Lease) Current(n store.Node) (store.Node, error) {
	if now, ok := l.Nodes().ByID(n.ID); ok {
		return now, nil
	}
	return n, fmt.Errorf("node %s has left the pool", n.Name)
}

// Swap changes entries without telling the proxies, so no cache may hold their old side. It drops none of a live node.
func (l *Lease) Swap(swaps []store.Swap) error {
	if err := l.checkDrops(swaps, nil); err != nil {
		return err
	}
	for part := range slices.Chunk(swaps, CallSize) {
		if err := l.write(store.Update{Swaps: part}); err != nil {
			return err
		}
	}
	return nil
}

// SetNodes stores a topology, and does not wait for the proxies to learn of it.
func (l *Lease) SetNodes(nodes store.Topology) error { return l.write(store.Update{Nodes: nodes}) }

// Reserve makes room for so many entries in an empty directory.
func (l *Lease) Reserve(entries int64) error { return l.write(store.Update{Expect: entries}) }

// EndRebuild stores a topology, and lets the directory serve.
func (l *Lease) EndRebuild(nodes store.Topology) error {
	return l.write(store.Update{Nodes: nodes, Ready: true})
}

// BeginUpgrade shuts out the proxies that know only format 1.
func (l *Lease) BeginUpgrade() error { return l.granted.BeginUpgrade(l.Ctx) }

// EndUpgrade makes the directory [store.Guarded].
func (l *Lease) EndUpgrade() error { return l.granted.EndUpgrade(l.Ctx) }

// InvalidateDrain must come before a mover gives a node an entry. A drain that has just counted no entries there
// would retire the node. So this changes a draining node's record, which makes the drain count again.
func (l *Lease) InvalidateDrain(n store.Node) error {
	nodes := slices.Clone(l.Nodes())
	i := slices.IndexFunc(nodes, func(o store.Node) bool { return o.ID == n.ID && o.State == store.Draining })
	if i < 0 {
		return nil
	}
	nodes[i].Revision++
	return l.SetNodes(nodes)
}

// apply makes an update, and returns the log's position.
func (l *Lease) apply(u store.Update) (uint64, error) { return l.granted.Apply(l.Ctx, u) }

func (l *Lease) write(u store.Update) error {
	_, err := l.apply(u)
	return err
}

// renew succeeds only if no later lease has been granted.
func (l *Lease) renew() error { return l.granted.Renew(l.Ctx) }
