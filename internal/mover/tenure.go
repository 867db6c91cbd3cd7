package mover

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// tenure is one holding of the lease, with the only connections that may change keys.
type tenure struct {
	*Mover
	lease  *store.Lease
	ctx    context.Context
	conns  map[string]*node.Conn // by address
	onMark func()                // or nil
	evict  bool                  // a move's destination may evict keys to make room

	interrupted map[string]*seal.Move // in a rebuild: the moves that the seals record, by their source's run id
}

// hold runs f as the pool's one mover. ctx bounds only the wait for the lease.
func (m *Mover) hold(ctx context.Context, f func(*tenure) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case m.turn <- struct{}{}:
		defer func() { <-m.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	lease, err := m.acquire(ctx)
	if err != nil {
		return err
	}
	t := &tenure{Mover: m, lease: lease, conns: map[string]*node.Conn{}}
	var cancel context.CancelFunc
	var renewing sync.WaitGroup
	t.ctx, cancel = context.WithCancel(m.life)
	renewing.Go(func() {
		for sleep(t.ctx, m.LeaseTTL/4) == nil {
			_ = lease.Renew(t.ctx) // if it lapses, the next write is refused
		}
	})
	err = f(t)
	cancel()
	renewing.Wait()
	t.release(err == nil)
	return err
}

// holdReady is hold for work that needs a whole directory.
func (m *Mover) holdReady(ctx context.Context, f func(*tenure) error) error {
	return m.hold(ctx, func(t *tenure) error {
		if !t.lease.Ready {
			return store.ErrRebuilding
		}
		return f(t)
	})
}

func (m *Mover) acquire(ctx context.Context) (*store.Lease, error) {
	for start := time.Now(); ; {
		lease, err := m.store.Acquire(m.life, m.Name, m.LeaseTTL)
		if !errors.Is(err, store.ErrLeased) {
			return lease, err
		}
		if err := sleep(ctx, backoff(start)); err != nil {
			return nil, fmt.Errorf("%w: %w", store.ErrLeased, err)
		}
	}
}

// backoff polls fast while a wait is young. Any sleep at all takes a millisecond.
func backoff(start time.Time) time.Duration {
	return min((time.Since(start)-time.Millisecond)/4, 20*time.Millisecond)
}

// release keeps connections only after success: a failed tenure may have commands still to run on them.
func (t *tenure) release(succeeded bool) {
	for addr, c := range t.conns {
		if succeeded && c.Rename(t.controlName()) == nil {
			t.idle[addr] = c
		} else {
			c.Close()
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = t.lease.Release(ctx) // or it expires
}

// conn returns this tenure's connection to a node. It is named, then the lease
// is proved, then earlier movers are fenced. In that order a later mover is
// sure to see this connection, or this mover to see the later lease.
func (t *tenure) conn(n store.Node) (*node.Conn, error) {
	if c := t.conns[n.Addr]; c != nil {
		return c, nil
	}
	name := node.Name{Role: node.Mover, Generation: t.store.Generation(), Owner: strconv.FormatUint(t.lease.Token, 10)}
	c := t.idle[n.Addr]
	delete(t.idle, n.Addr)
	// An idle connection may lead to the old server of a name that now means another.
	if c != nil && (c.RunID != n.RunID || c.Rename(name) != nil) {
		c.Close()
		c = nil
	}
	if c == nil {
		var err error
		if c, err = t.dial(t.life, n, name); err != nil {
			return nil, err
		}
	}
	err := t.lease.Renew(t.ctx)
	if err == nil {
		err = t.distinct(n, c)
	}
	if err == nil {
		err = onNode(n, t.checkSeal(n, c))
	}
	if err == nil {
		err = onNode(n, c.Fence(func(other node.Name) bool { return other.Role == node.Mover && other != name }))
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	t.conns[n.Addr] = c
	return c, nil
}

// distinct refuses one server under two names, where deleting a copy would delete the key.
func (t *tenure) distinct(n store.Node, c *node.Conn) error {
	for _, other := range t.lease.Nodes {
		open := t.conns[other.Addr]
		if other.Live() && other.Name != n.Name && (other.Addr == n.Addr || other.RunID == c.RunID || (open != nil && open.RunID == c.RunID)) {
			return fmt.Errorf("nodes %s and %s are the same Redis server; give each its own", other.Name, n.Name)
		}
	}
	return nil
}

// current returns a live node as the lease has it, which is newer than any job's copy.
func (t *tenure) current(n store.Node) (store.Node, error) {
	if now, ok := t.lease.Nodes.ByID(n.ID); ok {
		return now, nil
	}
	return n, fmt.Errorf("node %s has left the pool", n.Name)
}

// setNode changes the topology, and returns once every proxy knows or is fenced.
func (t *tenure) setNode(n store.Node) error {
	next := t.lease.Nodes.With(n)
	old, _ := t.lease.Nodes.Named(n.Name)
	now, _ := next.Named(n.Name)
	switch {
	case now == old:
	case t.lease.Nodes.Ring() != "":
		return ErrAdopting
	case n.State == store.Retired && old.Live():
		t.spread(next, t.lease.Nodes.Live())
	default:
		t.spread(next, next.Live())
	}
	return t.announce(store.Update{Nodes: next})
}

// swap applies swaps that no cache can hold the old side of, in batches.
func (t *tenure) swap(swaps []store.Swap) error {
	for start := 0; start < len(swaps); start += batchUnits {
		if _, err := t.lease.Apply(t.ctx, store.Update{Swaps: swaps[start:min(start+batchUnits, len(swaps))]}); err != nil {
			return err
		}
	}
	return nil
}
