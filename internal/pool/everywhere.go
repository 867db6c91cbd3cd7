package pool

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// wholeNodeTimeout is the least that a node is given for a command on all its keys.
const wholeNodeTimeout = 10 * time.Second

// Everywhere folds every node into one result, while no key moves. Each try starts from the zero T.
func Everywhere[T any](ctx context.Context, p *Pool, f func(*T, *node.Conn) error) (result T, err error) {
	err = p.WhenReady(ctx, func(v *View) error {
		result = *new(T)
		visit := func(c *node.Conn) error { return f(&result, c) }
		if p.IsRing() {
			return v.eachServer(ctx, visit)
		}
		return p.WithDirectoryOrSeals(ctx, v,
			func() error { return v.Mover.Everywhere(ctx, visit) },
			func() error { return v.eachServer(ctx, visit) })
	})
	return result, err
}

// eachServer is Mover.Everywhere without a mover. On a ring, one server may be listed under several names.
func (v *View) eachServer(ctx context.Context, f func(*node.Conn) error) error {
	visited := map[string]bool{}
	for _, n := range v.Nodes {
		if !n.Live() || visited[n.Addr] {
			continue
		}
		err := n.Link.Call(ctx, func(c *node.Conn) error {
			if v.Table != nil {
				c.Timeout = max(c.Timeout, wholeNodeTimeout)
			}
			return f(c)
		})
		if err != nil {
			return fmt.Errorf("node %s: %w", n.Name, err)
		}
		visited[n.Addr] = true
	}
	return nil
}

// Offline reports whether the pool is grouped, and is being served without its directory.
func (p *Pool) Offline(v *View) bool {
	return v.Table != nil && (v.Detached() || p.tracker.trouble() != nil)
}

// WithDirectoryOrSeals runs work that moves must not disturb. That is online, unless the pool is grouped and its directory
// does not answer. Then it is offline, and the seals must show before and after it that no key has moved since the view's table.
func (p *Pool) WithDirectoryOrSeals(ctx context.Context, v *View, online, offline func() error) error {
	if !p.Offline(v) {
		err := online()
		if err != nil && v.Table != nil && !node.IsReply(err) && (p.Sync() != nil || p.View().Store != v.Store) {
			return store.ErrStale // so that it is tried again
		}
		return err
	}
	if err := p.requireStill(ctx, v); err != nil {
		return err
	}
	if err := offline(); err != nil {
		return err
	}
	return p.requireStill(ctx, v)
}

func (p *Pool) requireStill(ctx context.Context, v *View) error {
	if v.Table.Has(store.Moving, store.Unmerged) || v.topology.HasDuplicates() {
		return store.ErrRebuilding
	}
	s := standing{vetter: p.vetter, view: v, acked: v.Seq}
	var heard []testimony
	for _, n := range v.Nodes {
		err := n.Link.Call(ctx, func(c *node.Conn) error {
			said, err := s.hear(n, c)
			if err == nil && said != behind && c.RunID != n.RunID {
				return mover.ErrDirty
			}
			heard = append(heard, said)
			return err
		})
		if err != nil {
			return fmt.Errorf("node %s: %w", n.Name, err)
		}
	}
	// A move shows in two seals, so one may be silent, as a full node's is.
	heard = slices.DeleteFunc(heard, func(said testimony) bool { return said == unfenced })
	if len(heard) > 1 || slices.Contains(heard, behind) {
		p.tracker.outdated.Store(true)
		return store.ErrStale
	}
	return nil
}
