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

	"github.com/ideaproxy/ideaproxy/internal/group"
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
	digests map[uint32]*group.Digests
}

// Session is one holding of the lease. It must not be used once the function that was given it returns.
type Session struct {
	*env.Env
	*Lease
	Conns        *Conns
	Seals        *Seals
	Barrier      *Barrier
	manager      *Manager
	stopRenewing func() // nil while it does not hold the lease
}

// NewManager returns a Manager for one generation of a directory.
func NewManager(directory *store.Store, o env.Options) *Manager {
	o.Patience = cmp.Or(o.Patience, 2*time.Second)
	o.LeaseTTL = cmp.Or(o.LeaseTTL, 3*time.Second)
	o.MaxOverrides = cmp.Or(o.MaxOverrides, DefaultMaxOverrides)
	naming := o.Naming
	if o.Cut != nil {
		naming.Bits = 64
	}
	lifetime, stop := context.WithCancel(context.Background())
	return &Manager{
		Env: &env.Env{Options: o, Store: directory, Mirror: &env.Mirror{}, Naming: naming, Lifetime: lifetime}, stop: stop,
		turn: make(chan struct{}, 1), idle: map[string]*node.Conn{}, fenced: fencedProxies{}, formats: dumpFormats{},
		digests: map[uint32]*group.Digests{},
	}
}

// Close lets a session in progress go on for as long as grace lasts, then ends all work.
func (m *Manager) Close(grace context.Context) {
	select {
	case m.turn <- struct{}{}:
		defer func() { <-m.turn }()
	case <-grace.Done():
	}
	m.stop()
}

// Hold takes the lease, runs f as the pool's one mover, and releases it. ctx bounds only the wait for the lease.
// If f has to wait for the end of a move that has lent the lease, it is run again later.
func (m *Manager) Hold(ctx context.Context, f func(*Session) error) error {
	for {
		s := &Session{Env: m.Env, Lease: &Lease{}, manager: m}
		s.Conns = &Conns{env: m.Env, lease: s.Lease, idle: m.idle, open: map[string]*node.Conn{}}
		s.Seals = &Seals{env: m.Env, lease: s.Lease, conns: s.Conns, holdings: holdings{stored: map[*node.Conn][]uint64{}, digests: m.digests}}
		s.Barrier = &Barrier{env: m.Env, lease: s.Lease, seals: s.Seals, fenced: m.fenced}
		if err := s.begin(ctx); err != nil {
			return err
		}
		err := f(s)
		s.end(err == nil)
		if !errors.Is(err, errLent) || !wakeup.Sleep(ctx, lentRetry, nil) {
			return err
		}
	}
}

// begin waits for this proxy's other sessions, and then for the lease.
func (s *Session) begin(ctx context.Context) error {
	m := s.manager
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case m.turn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	granted, err := m.acquire(ctx)
	if err != nil {
		<-m.turn
		return err
	}
	held, cancel := context.WithCancel(m.Lifetime)
	*s.Lease = Lease{Ctx: held, env: m.Env, granted: granted}
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for wakeup.Sleep(held, m.LeaseTTL/4, nil) {
			_ = granted.Renew(held) // if it lapses, the next write is refused
		}
	})
	s.stopRenewing = func() {
		cancel()
		renewing.Wait()
	}
	clear(s.Seals.holdings.stored) // if the lease was lent, others have written them
	if err = s.catchUp(); err != nil {
		s.end(false)
	}
	return err
}

// end releases the lease, unless the session has lost it already.
func (s *Session) end(succeeded bool) {
	if s.stopRenewing == nil {
		return
	}
	s.stopRenewing()
	s.stopRenewing = nil
	s.Conns.release(succeeded)
	releasing, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = s.granted.Release(releasing) // or it expires
	<-s.manager.turn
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

// HoldServing is HoldRecovered for work that a rebuild need not hold up, since it goes by no more than the entries that it reads.
// Such work leaves marked units alone, so a parked move does not hold it up either.
func (m *Manager) HoldServing(ctx context.Context, f func(*Session) error) error {
	return m.Hold(ctx, func(s *Session) error {
		if !s.Serving() || len(s.Nodes().AtStage(store.Doubtful)) > 0 {
			return store.ErrRebuilding
		}
		if err := s.RecoverOrPark(); err != nil {
			return err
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
	return m.HoldServing(ctx, func(s *Session) error {
		if err := s.Recover(); err != nil { // a parked move has keys on two nodes
			return err
		}
		live := s.Nodes().Live()
		if !s.Ready() && live.HasDuplicates() {
			return store.ErrRebuilding
		}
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
