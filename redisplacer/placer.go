// Package redisplacer is [router.Placer] with its memory in Redis, so that any
// number of processes agree on every key's nodes. It owns that record, and never
// connects to the nodes or touches their data.
//
// A Redis that restarts or fails over may have lost writes, so its placements
// are not trusted: calls return [store.ErrStale], and the next [Open] keeps
// the nodes that Redis still knows and forgets every key.
package redisplacer

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/store"
)

const (
	maxReplicas  = 8
	maxWeight    = 1_000_000
	maxNodes     = store.IDSpace - 1
	maxNameLen   = 256
	maxProcesses = 256

	// poolPrefix keeps a placer's directory apart from a proxy's of the same name.
	poolPrefix = "placer:"
	// leaseTTL is how long a process that dies in a change holds up the others.
	leaseTTL   = 2 * time.Second
	leaseRetry = time.Millisecond
)

// Options configures a [Placer].
type Options struct {
	// Name tells this set of nodes and keys from others on the same Redis. It
	// is 1 to 256 bytes, without braces.
	Name string

	// Processes is about how many Placers place keys under this name. Each
	// counts its own placements that many times, or they would all fill the
	// same hole. It affects balance only. The default is 1 and the limit 256.
	Processes int
}

// A Placer gives each new key to a lightly loaded node, and remembers the
// choice in Redis until the key is released. It is safe for concurrent use.
// After an error from Redis a call may or may not have taken effect, and can
// be repeated.
type Placer struct {
	store *store.Store
	view  view

	id   string        // its place in the queue for the lease
	turn chan struct{} // holds a value while one of its calls is in that queue
}

// Open joins the placer of that name, or creates it. It reads every entry to
// count the loads. The client stays the caller's to close.
func Open(ctx context.Context, client redis.UniversalClient, o Options) (*Placer, error) {
	if o.Name == "" || len(o.Name) > maxNameLen {
		return nil, fmt.Errorf("redisplacer: name of %d bytes, want 1 to %d", len(o.Name), maxNameLen)
	}
	if o.Processes < 0 || o.Processes > maxProcesses {
		return nil, fmt.Errorf("redisplacer: %d processes, want 0 to %d", o.Processes, maxProcesses)
	}
	s, err := store.Open(ctx, client, store.Options{Pool: poolPrefix + o.Name, Naming: store.Naming{Bits: 64}})
	if err != nil {
		return nil, err
	}
	p := &Placer{store: s, id: rand.Text(), turn: make(chan struct{}, 1)}
	p.view.step = float64(cmp.Or(o.Processes, 1))
	err = p.change(ctx, func(l *store.Lease) error {
		if l.Ready {
			return nil
		}
		// Unlike a proxy, a placer has no nodes to scan: it starts empty.
		if _, err := l.Apply(ctx, store.Update{Ready: true}); err != nil {
			return err
		}
		return s.Purge(ctx)
	})
	if err != nil {
		return nil, err
	}
	if _, err := p.Loads(ctx); err != nil {
		return nil, err
	}
	return p, nil
}

// Add adds a node for every process, or changes its weight, which is 1 to
// 1,000,000. No key moves. There may be 4,095 nodes, with names of 256 bytes.
func (p *Placer) Add(ctx context.Context, node string, weight int) error {
	if node == "" || len(node) > maxNameLen || !utf8.ValidString(node) || weight < 1 || weight > maxWeight {
		return fmt.Errorf("redisplacer: node %.40q of weight %d, want a name of 1 to %d bytes of UTF-8 and a weight of 1 to %d",
			node, weight, maxNameLen, maxWeight)
	}
	return p.change(ctx, func(l *store.Lease) error {
		old, _ := l.Nodes.Named(node)
		if old.Live() && old.Weight == weight {
			return nil
		}
		if !old.Live() && len(l.Nodes.Live()) == maxNodes {
			return fmt.Errorf("redisplacer: more than %d nodes", maxNodes)
		}
		_, err := l.Apply(ctx, store.Update{Nodes: l.Nodes.With(store.Node{Name: node, Weight: weight, State: store.Active})})
		return err
	})
}

// Remove removes a node, if it is there. Each of its keys falls to its next
// replica, or is placed afresh when next asked for. No other key moves.
func (p *Placer) Remove(ctx context.Context, node string) error {
	return p.change(ctx, func(l *store.Lease) error {
		n, _ := l.Nodes.Named(node)
		if !n.Live() {
			return nil
		}
		n.State = store.Retired
		_, err := l.Apply(ctx, store.Update{Nodes: l.Nodes.With(n)})
		return err
	})
}

// Loads reads every entry and returns how many keys each node holds, which is
// exact if none changes meanwhile. It also corrects the loads that this Placer
// goes by: call it now and then if the processes' traffic is uneven.
func (p *Placer) Loads(ctx context.Context) (map[string]int, error) {
	if err := p.refresh(ctx); err != nil {
		return nil, err
	}
	counts := map[uint32]int{}
	err := p.store.Walk(ctx, func(_ store.Unit, e store.Entry) error {
		counts[e.Node]++
		return nil
	})
	if err != nil {
		return nil, err
	}
	return p.view.recount(counts), nil
}

func (p *Placer) refresh(ctx context.Context) error {
	state, err := p.store.State(ctx, p.view.position())
	if err != nil {
		return err
	}
	return p.view.update(state)
}

// change runs edit under the directory's lease, again if that is lost midway.
func (p *Placer) change(ctx context.Context, edit func(*store.Lease) error) error {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for {
		lease, err := p.store.Acquire(ctx, p.id, leaseTTL)
		if err == nil {
			err = edit(lease)
			_ = lease.Release(ctx) // it expires anyway
		}
		if !errors.Is(err, store.ErrLeased) && !errors.Is(err, store.ErrDeposed) {
			return err
		}
		select {
		case <-time.After(leaseRetry):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
