package pool

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	pingEvery   = time.Second
	redialEvery = 100 * time.Millisecond
	idleCalls   = 8 // connections kept for Call
)

// Link watches one node for all of a proxy's loops.
type Link struct {
	pool       *Pool
	name, addr string
	ctx        context.Context
	cancel     context.CancelFunc
	wake       signal
	idle       chan *node.Conn
	health     atomic.Pointer[health]
	caveat     atomic.Pointer[error] // why the node could not be fenced, if it came to that
	seal       atomic.Pointer[sealReading]

	mu        sync.Mutex
	abandoned []Socket
	unsettled atomic.Bool // len(abandoned) > 0
}

type health struct {
	err            error
	since          time.Time // of the first failure
	runID, version string
	policy         string
	deposed        func() bool // whether the server that last answered has lost its place as master
}

// Socket is a connection that may carry clients' commands.
type Socket struct {
	FD    int
	ID    int64 // the node's number for it
	RunID string
}

func (p *Pool) newLink(name, addr string) *Link {
	k := &Link{pool: p, name: name, addr: addr, wake: newSignal(), idle: make(chan *node.Conn, idleCalls)}
	k.health.Store(&health{deposed: func() bool { return false }})
	k.seal.Store(&sealReading{})
	k.ctx, k.cancel = context.WithCancel(p.ctx)
	p.workers.Go(k.watch)
	return k
}

// Err says why the node is down, or is nil.
func (k *Link) Err() error { return k.health.Load().err }

// RunID is that of the server last found at the address, or empty while it is down.
// After a failover it is no server's until the new master answers, so that connections to the old one close.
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

// Unsettled reports whether an abandoned command may still run on the node.
// Nothing may be sent to it meanwhile, or the old write could land on the new.
func (k *Link) Unsettled() bool { return k.unsettled.Load() }

// Abandon takes note of a connection that was closed with commands unanswered.
func (k *Link) Abandon(s Socket) {
	k.mu.Lock()
	k.abandoned = append(k.abandoned, s)
	k.unsettled.Store(true)
	k.mu.Unlock()
	k.Suspect()
}

// Suspect has the node checked now.
func (k *Link) Suspect() { k.wake.raise() }

func (k *Link) watch() {
	for wait := time.Duration(0); pause(k.ctx, wait, k.wake); {
		if k.Unsettled() {
			k.pool.reopen()
		}
		wait = pingEvery
		if err := k.Call(k.ctx, k.check); err != nil && k.ctx.Err() == nil {
			k.setHealth(health{err: err})
			wait = redialEvery
			pause(k.ctx, redialEvery/10, nil) // however often it is suspected
		}
	}
}

// check kills abandoned connections, pings, and reads the seal.
func (k *Link) check(c *node.Conn) error {
	k.mu.Lock()
	abandoned := slices.Clone(k.abandoned)
	k.mu.Unlock()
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
	// It serves all the same: to call it down would get it ejected, and then emptied.
	if err := c.CanFence(); err == nil {
		k.caveat.Store(nil)
	} else if errors.Is(err, node.ErrForbidden) && k.caveat.Swap(&err) == nil {
		k.pool.Log.Error("node cannot be fenced, and will go down at its first timeout", "node", k.name, "cause", err)
	} else if !node.IsReply(err) {
		return err
	}
	k.mu.Lock()
	k.abandoned = k.abandoned[len(abandoned):]
	k.unsettled.Store(len(k.abandoned) > 0)
	k.mu.Unlock()
	if k.answered(c); len(abandoned) > 0 {
		k.pool.reopen()
	}
	if _, err := k.pool.readSeal(k.pool.View(), k, c); !node.IsReply(err) && !errors.Is(err, seal.ErrNewer) {
		return err
	}
	return nil
}

func (k *Link) answered(c *node.Conn) {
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
		k.pool.Log.Error("node is down", "node", k.name, "addr", k.addr, "cause", h.err)
	case old.err != nil:
		k.pool.Log.Info("node is up", "node", k.name, "addr", k.addr)
	}
	if h.err == nil && old.deposed() {
		k.pool.Log.Warn("node has failed over", "node", k.name, "addr", k.addr)
	}
	k.health.Store(&h)
	k.mu.Unlock()
	if h.runID != old.runID {
		k.pool.reopen()
	}
}

func (k *Link) dial(role node.Role, generation string) (*node.Conn, error) {
	c, err := k.pool.dialer.Dial(k.ctx, k.addr, node.Name{Role: role, Generation: generation, Owner: k.pool.name})
	if err == nil {
		k.answered(c)
	}
	return c, err
}

// Call runs f on a connection that is never fenced, so f must not touch keys'
// values. It may run twice, if the first connection had died while idle.
func (k *Link) Call(ctx context.Context, f func(*node.Conn) error) error {
	select {
	case c := <-k.idle:
		if c.RunID != k.health.Load().runID {
			c.Close()
		} else if err := k.callOn(ctx, c, f); !node.IsClosed(err) || ctx.Err() != nil {
			return err
		}
	default:
	}
	c, err := k.dial(node.Control, "")
	if err != nil {
		return err
	}
	return k.callOn(ctx, c, f)
}

func (k *Link) callOn(ctx context.Context, c *node.Conn, f func(*node.Conn) error) error {
	stop := context.AfterFunc(ctx, c.Close)
	err := f(c)
	if stop() && (err == nil || node.IsReply(err)) {
		c.Timeout = k.pool.Patience
		select {
		case k.idle <- c:
			return err
		default:
		}
	}
	c.Close()
	return err
}

func (k *Link) do(ctx context.Context, args ...string) (reply resp.Value, err error) {
	if err := k.Err(); err != nil && !node.IsReply(err) {
		return reply, err
	}
	err = k.Call(ctx, func(c *node.Conn) (err error) {
		reply, err = c.Do(args...)
		return err
	})
	return reply, err
}

// Listen opens a connection that only subscribes, and so is never fenced.
func (k *Link) Listen() (Socket, error) {
	c, err := k.dial(node.Control, "")
	if err != nil {
		k.Suspect()
		return Socket{}, err
	}
	fd, err := c.Detach()
	return Socket{fd, c.ID, c.RunID}, err
}

// Load reads what the node holds.
func (k *Link) Load(ctx context.Context) (load node.Load, err error) {
	if err := k.Err(); err != nil {
		return load, err
	}
	err = k.Call(ctx, func(c *node.Conn) (err error) {
		load, err = c.Load()
		return err
	})
	return load, err
}

// Connect opens a connection for clients' commands. It is named, then the
// proxy registers, then it catches up with the log. So a mover either finds
// the connection when it fences, or has its marks seen before the first command.
// The seal is read last, so likewise a directory that takes the node over finds the connection, or is found.
// The caller must route by a View taken after Connect returns.
func (p *Pool) Connect(l *Layout, k *Link) (Socket, error) {
	c, err := k.dial(node.Data, l.Generation)
	if err != nil {
		k.Suspect()
		return Socket{}, err
	}
	if err = p.register(l.store); err == nil {
		err = p.admit(l, k, c)
	}
	if err != nil {
		c.Close()
		return Socket{}, err
	}
	fd, err := c.Detach()
	return Socket{fd, c.ID, c.RunID}, err
}

func (p *Pool) register(s *store.Store) error {
	if p.stateless() {
		return nil
	}
	ctx, cancel := p.callTimeout()
	defer cancel()
	if err := s.Register(ctx, p.name); err != nil {
		return directoryError(err)
	}
	defer p.reack.raise()
	return p.sync()
}

// Inherit takes over the connections that another pool has abandoned on the same servers.
func (p *Pool) Inherit(old *Pool) {
	for _, was := range old.View().Nodes {
		was.Link.mu.Lock()
		abandoned := slices.Clone(was.Link.abandoned)
		was.Link.mu.Unlock()
		for _, s := range abandoned {
			for _, n := range p.View().Nodes {
				if n.Addr == was.Addr {
					n.Link.Abandon(s)
				}
			}
		}
	}
}
