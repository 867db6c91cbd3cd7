package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// ErrNotEmpty refuses a new node whose keys the directory knows nothing of.
var ErrNotEmpty = errors.New("it already holds keys; empty it, or list it under servers to have its keys taken in by a rebuild")

// maxNodes keeps the ids of live nodes distinct in a cache.
const maxNodes = 4000

// AddOptions steer Add.
type AddOptions struct {
	DryRun bool `json:"dry_run"`
	Force  bool `json:"force"` // allows a node's address to change
}

// Add puts an empty node in the pool, and moves nothing. For a live node of
// that name it sets the weight and address, and calls off a drain.
func (m *Mover) Add(ctx context.Context, n store.Node, o AddOptions) error {
	n.State = store.Active
	err := m.hold(ctx, func(t *tenure) error {
		old, _ := t.lease.Nodes.Named(n.Name)
		switch {
		case t.lease.Nodes.Ring() != "":
			return ErrAdopting
		case old.Live() && old.Addr != n.Addr && !o.Force:
			return fmt.Errorf("node %s is at %s; if its data has moved to %s, say so with --force", n.Name, old.Addr, n.Addr)
		case !old.Live() && len(t.lease.Nodes.Live()) >= maxNodes:
			return fmt.Errorf("a pool has at most %d nodes", maxNodes)
		}
		c, err := t.conn(n)
		if err != nil {
			return err
		}
		if old.Live() {
			n.RunID = old.RunID
		} else if err := cmp.Or(c.CanFence(), vacant(c)); err != nil {
			return onNode(n, err)
		}
		if o.DryRun {
			return nil
		}
		return t.setNode(n)
	})
	if err != nil || o.DryRun {
		return err
	}
	if err := m.Clean(ctx, n.Name); !errors.Is(err, store.ErrRebuilding) { // a rebuild cleans every node
		return err
	}
	return nil
}

func vacant(c *node.Conn) error {
	info, err := c.Do("INFO", "replication")
	if err != nil {
		return err
	}
	if node.Info(info.Text).Field("role") != "master" {
		return errors.New("it is a replica")
	}
	return scan(c, func(keys []string) error {
		if len(keys) > 0 {
			return ErrNotEmpty
		}
		return nil
	})
}

// Eject voids the entries of a node that does not answer, so that its keys become misses.
func (m *Mover) Eject(ctx context.Context, n store.Node) error {
	return m.hold(ctx, func(t *tenure) error {
		live := t.lease.Nodes.Live()
		at := slices.IndexFunc(live, func(o store.Node) bool { return o.ID == n.ID })
		if at < 0 {
			return nil
		}
		errs := t.visit(t.ctx, live, func(int, *node.Conn) error { return nil })
		if errs[at] == nil || node.IsReply(errs[at]) {
			return nil
		}
		if !slices.Contains(errs, nil) {
			return errors.New("no node answers, so the fault may be this proxy's")
		}
		state := store.Ejected
		if live[at].State == store.Draining {
			state = store.Retired
		}
		t.Logger.Warn("ejecting a node: its keys become misses", "node", n.Name, "cause", errs[at])
		return t.leave(n.Name, state)
	})
}

// Readmit empties an ejected node that answers again, and brings it back under a new id.
func (m *Mover) Readmit(ctx context.Context, n store.Node) error {
	if err := m.visit(ctx, store.Topology{n}, func(int, *node.Conn) error { return nil })[0]; err != nil {
		return err
	}
	return m.holdReady(ctx, func(t *tenure) error {
		if n, _ = t.lease.Nodes.Named(n.Name); n.State != store.Ejected {
			return nil
		}
		c, err := t.conn(n)
		if err != nil {
			return err
		}
		// Writes sent before the ejection may still be waiting in its sockets.
		if err := c.Fence(func(name node.Name) bool { return name.Role == node.Data }); err != nil {
			return onNode(n, err)
		}
		if err := Flush(c, "ASYNC"); err != nil {
			return onNode(n, err)
		}
		t.Logger.Info("an ejected node is back, empty", "node", n.Name)
		n.State, n.RunID = store.Active, "" // dirty, until it has been given the pool's scripts
		return t.setNode(n)
	})
}
