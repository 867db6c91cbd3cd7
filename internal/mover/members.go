package mover

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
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
		if err := t.leaveFormerAddresses(); err != nil {
			return err
		}
		old, _ := t.lease.Nodes.Named(n.Name)
		switch {
		case t.lease.Nodes.Ring() != "":
			return ErrAdopting
		case old.Live() && old.Addr != n.Addr && !o.Force:
			return fmt.Errorf("node %s is at %s; if its data has moved to %s, say so with --force", n.Name, old.Addr, n.Addr)
		case !old.Live() && len(t.lease.Nodes.Live()) >= maxNodes:
			return fmt.Errorf("a pool has at most %d nodes", maxNodes)
		}
		if !old.Live() || old.Addr != n.Addr {
			if err := t.visit(t.ctx, store.Topology{n}, func(_ int, c *node.Conn) error { return c.Probe() })[0]; err != nil {
				return err
			}
		}
		c, err := t.conn(n)
		if err != nil {
			return err
		}
		if old.Live() {
			n.RunID = old.RunID
			n.OldSeal = old.OldSeal
		}
		if err := t.checkNewcomer(old, n, c); err != nil {
			return onNode(n, err)
		}
		switch {
		case o.DryRun:
			return nil
		case old.Live() && old.Addr == n.Addr:
			return t.setNode(n)
		case old.Live():
			return t.changeAddress(n)
		}
		return t.admit(n)
	})
	if err != nil || o.DryRun {
		return err
	}
	if err := m.Clean(ctx, n.Name); !errors.Is(err, store.ErrRebuilding) { // a rebuild cleans every node
		return err
	}
	return nil
}

// checkNewcomer fails unless the server can be node n, whose record was old.
func (t *tenure) checkNewcomer(old, n store.Node, c *node.Conn) error {
	if !old.Live() {
		return vacant(c)
	}
	if _, verdict, err := t.judge(c, n, t.lease.Nodes); verdict == seal.Misplaced {
		return err
	}
	return nil
}

// admit seals an empty server, and only then makes it a node: another pool's seal would keep it from being served.
func (t *tenure) admit(n store.Node) (err error) {
	if t.lease.Ready && t.lease.Format != store.Unguarded {
		if n.OldSeal, _, err = t.seal(n, t.lease.Nodes); err != nil {
			return err
		}
	}
	return t.setNode(n)
}

// Caveats returns what cannot move between a server and those of the pool that run another version, as far as they answer.
func (m *Mover) Caveats(ctx context.Context, n store.Node) (caveats []string) {
	state, err := m.store.State(ctx, 0)
	if err != nil {
		return nil
	}
	c, err := m.look(ctx, n)
	if err != nil {
		return nil
	}
	defer c.Close()
	var mu sync.Mutex // guards c too
	seen := map[string]bool{c.Server: true}
	m.visit(ctx, state.Nodes.Live(), func(_ int, other *node.Conn) error {
		mu.Lock()
		defer mu.Unlock()
		if seen[other.Server] {
			return nil
		}
		seen[other.Server] = true
		for _, pair := range [][2]*node.Conn{{other, c}, {c, other}} {
			if caveat, err := keycopy.Limits(pair[0], pair[1]); err == nil && caveat != "" {
				caveats = append(caveats, caveat)
			}
		}
		return nil
	})
	slices.Sort(caveats)
	return caveats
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
		return t.readmit(n)
	})
}

func (t *tenure) readmit(n store.Node) error {
	c, err := t.conn(n)
	if err != nil {
		return err
	}
	// The address may have passed to another pool's server, or to a copy of one of our other nodes.
	s, verdict, err := t.judge(c, n, t.lease.Nodes)
	if verdict == seal.Misplaced || s.Owner != nil && s.Owner.Pool != t.Identity.Pool || err != nil && s.Owner == nil {
		return onNode(n, err)
	}
	// Writes sent before the ejection may still be waiting in its sockets.
	if err := c.Fence(func(name node.Name) bool { return name.Role == node.Data }); err != nil {
		return onNode(n, err)
	}
	if err := (permit{t, n, c.RunID}).flush(); err != nil {
		return err
	}
	t.Logger.Info("an ejected node is back, empty", "node", n.Name)
	n.State = store.Active
	n.RunID = "" // dirty, until it has been given the pool's scripts
	return t.admit(n)
}
