// Package link watches one node for a whole proxy. It owns the node's health, and the list of
// connections that were abandoned there. It knows nothing of the directory, and touches no key.
package link

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
)

const (
	pingEvery   = time.Second
	redialEvery = 100 * time.Millisecond
)

// Options say which node a Link watches, and whom it tells.
type Options struct {
	Name, Addr string
	Proxy      string // the name that its connections carry
	Dialer     node.Dialer
	Log        *slog.Logger
	// OnChange is called when the node may have stopped or started taking new keys.
	OnChange func()
	// OnCheck is called at the end of each check that passes. Its error counts the node as down.
	OnCheck func(*Link, *node.Conn) error
}

// Link is safe for concurrent use.
type Link struct {
	o       Options
	ctx     context.Context
	cancel  context.CancelFunc
	suspect wakeup.Signal
	idle    chan *node.Conn
	health  atomic.Pointer[health]
	caveat  atomic.Pointer[error]
	writes  writes

	idleTimeout   atomic.Int64 // the node's, as a time.Duration
	forbidsConfig string       // the run id of a server that will not tell it; only Watch uses this

	mu        sync.Mutex
	abandoned []Socket
	unsettled atomic.Bool // len(abandoned) > 0
}

// New returns a Link that lasts until ctx ends or it is closed. The caller runs Watch and WatchWrites.
func New(ctx context.Context, o Options) *Link {
	k := &Link{o: o, suspect: wakeup.NewSignal(), idle: make(chan *node.Conn, idleCalls)}
	k.writes.due = wakeup.NewSignal()
	k.health.Store(&health{deposed: func() bool { return false }})
	k.ctx, k.cancel = context.WithCancel(ctx)
	return k
}

// Name is the node's.
func (k *Link) Name() string { return k.o.Name }

// Close ends Watch, and the calls in progress.
func (k *Link) Close() { k.cancel() }

// Suspect has the node checked now.
func (k *Link) Suspect() { k.suspect.Raise() }

// Caveat says why connections to the node could not be killed if that were needed, or is nil.
func (k *Link) Caveat() error {
	if err := k.caveat.Load(); err != nil {
		return *err
	}
	return nil
}

// Unsettled reports whether an abandoned command may still run on the node.
// Nothing may be sent to it meanwhile, or the old write could land on top of a newer one.
func (k *Link) Unsettled() bool { return k.unsettled.Load() }

// Abandon takes note of a connection that was closed with commands unanswered. The next check kills it at the node.
func (k *Link) Abandon(s Socket) {
	k.mu.Lock()
	k.abandoned = append(k.abandoned, s)
	k.unsettled.Store(true)
	k.mu.Unlock()
	k.Suspect()
}

// Abandoned returns the connections that have yet to be killed.
func (k *Link) Abandoned() []Socket {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.Clone(k.abandoned)
}

// Watch checks the node every second, and whenever it is suspected, until the link ends.
func (k *Link) Watch() {
	for wait := time.Duration(0); wakeup.Sleep(k.ctx, wait, k.suspect); {
		if k.Unsettled() {
			k.o.OnChange()
		}
		wait = pingEvery
		if err := k.Call(k.ctx, k.check); err != nil && k.ctx.Err() == nil {
			k.setHealth(health{err: err})
			wait = redialEvery
			wakeup.Sleep(k.ctx, redialEvery/10, nil) // however often it is suspected
		}
	}
}

// check kills the abandoned connections, and pings.
func (k *Link) check(c *node.Conn) error {
	abandoned := k.Abandoned()
	var ids []int64
	for _, s := range abandoned {
		if s.RunID == c.RunID { // else the id means another connection, and ours died with its server
			ids = append(ids, s.ID)
		}
	}
	if err := c.Kill(ids...); err != nil {
		return err
	}
	if err := c.Ping(); err != nil {
		return err
	}
	// A node that forbids CLIENT KILL serves all the same: to call it down would get it ejected, and then emptied.
	if err := c.CanFence(); err == nil {
		k.caveat.Store(nil)
	} else if errors.Is(err, node.ErrForbidden) && k.caveat.Swap(&err) == nil {
		k.o.Log.Error("node cannot be fenced, and will go down at its first timeout", "node", k.o.Name, "cause", err)
	} else if !node.IsReply(err) {
		return err
	}
	k.mu.Lock()
	k.abandoned = k.abandoned[len(abandoned):]
	k.unsettled.Store(len(k.abandoned) > 0)
	k.mu.Unlock()
	k.Answered(c)
	if len(abandoned) > 0 {
		k.o.OnChange()
	}
	if err := k.readIdleTimeout(c); err != nil {
		return err
	}
	return k.o.OnCheck(k, c)
}

// health is what the latest dial or check found. It is replaced whole, so that readers need no lock.
type health struct {
	err            error
	since          time.Time // of the first failure
	runID, version string
	policy         string
	deposed        func() bool // whether the server that last answered has lost its place as master
}

// Err says why the node is down, or is nil.
func (k *Link) Err() error { return k.health.Load().err }

// DownFor reports whether the node has been down for at least d.
func (k *Link) DownFor(d time.Duration) bool {
	h := k.health.Load()
	return h.err != nil && time.Since(h.since) >= d
}

// LastRunID is that of the server last found at the address, or empty while it is down.
func (k *Link) LastRunID() string { return k.health.Load().runID }

// RunID is LastRunID, except after a failover. It is then no server's until
// the new master answers, so that connections to the old one close.
func (k *Link) RunID() string {
	h := k.health.Load()
	if h.deposed() {
		return "deposed"
	}
	return h.runID
}

// Version is the node's redis_version, once known.
func (k *Link) Version() string { return k.health.Load().version }

// Policy is the node's maxmemory_policy when it was last dialled.
func (k *Link) Policy() string { return k.health.Load().policy }

// Answered counts the node as up, since it has answered on c.
func (k *Link) Answered(c *node.Conn) {
	if !c.Deposed() {
		k.setHealth(health{runID: c.RunID, version: c.Version, policy: c.Policy, deposed: c.Deposed})
	}
}

func (k *Link) setHealth(h health) {
	k.mu.Lock()
	old := k.health.Load()
	if h.err != nil {
		h.deposed = old.deposed
	}
	switch {
	case h.err != nil && old.err != nil:
		h.since = old.since
	case h.err != nil:
		h.since = time.Now()
		k.o.Log.Error("node is down", "node", k.o.Name, "addr", k.o.Addr, "cause", h.err)
	case old.err != nil:
		k.o.Log.Info("node is up", "node", k.o.Name, "addr", k.o.Addr)
	}
	if h.err == nil && old.deposed() {
		k.o.Log.Warn("node has failed over", "node", k.o.Name, "addr", k.o.Addr)
	}
	k.health.Store(&h)
	k.mu.Unlock()
	if h.runID != old.runID {
		k.writes.due.Raise() // what is known of writes was true of another server
		k.o.OnChange()
	}
}
