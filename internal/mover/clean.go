package mover

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// Clean opens a dirty node to new keys again, and brings its seal up to date. A restart may have brought back
// keys that had moved away or been deleted, and a node without a seal may have been anyone's. So those are checked first.
func (m *Mover) Clean(ctx context.Context, name string) error {
	state, err := m.store.State(ctx, 0)
	if err != nil {
		return err
	}
	if !state.Ready {
		return store.ErrRebuilding
	}
	n, _ := state.Nodes.Named(name)
	if !n.Live() {
		return nil
	}
	c, err := m.look(ctx, n)
	if err != nil {
		return err
	}
	defer c.Close()
	_, verdict, err := m.judge(c, n, state.Nodes)
	if err != nil {
		return onNode(n, err)
	}
	if state.Format != store.Guarded {
		verdict = seal.Current // the upgrade will seal it
	}
	switch restarted := c.RunID != n.RunID; {
	case !restarted && verdict == seal.Current:
		return nil
	case n.Ring != "": // the ring alone says which keys are served
	case restarted || !verdict.Vouches():
		if err := m.removeStrays(ctx, n, c); err != nil {
			return err
		}
	}
	return m.vouch(ctx, n, c)
}

func (m *Mover) removeStrays(ctx context.Context, n store.Node, c *node.Conn) error {
	var found, fixed CheckReport
	if err := (&checker{Mover: m, report: &found, progress: quiet}).inspect(ctx, n, c); err != nil {
		return onNode(n, err)
	}
	// Two nodes that traded addresses look like this, and a fix would take the keys of both out of service.
	if foreign := found.Counts[Stray] + found.Counts[Duplicate]; 2*foreign > found.Scanned {
		return fmt.Errorf("%d of the %d keys on node %s belong to other nodes; if %s is the right server, set them aside with `ideaproxy check --fix`",
			foreign, found.Scanned, n.Name, n.Addr)
	}
	if found.Problems() == 0 {
		return nil
	}
	if err := (&checker{Mover: m, fix: Aside, report: &fixed, progress: quiet}).inspect(ctx, n, c); err != nil {
		return onNode(n, err)
	}
	m.Logger.Warn("a node held keys that the directory did not give it", "node", n.Name,
		"recorded", fixed.Counts[Orphan], "duplicates", fixed.Counts[Duplicate])
	m.reportAside(n, fixed.Counts[Stray])
	return nil
}

func (m *Mover) reportAside(n store.Node, count int64) {
	if count > 0 {
		m.Logger.Error("keys that no other node has were set aside; see `ideaproxy check` and `ideaproxy restore`", "node", n.Name, "keys", count)
	}
}

// vouch records that the server on a connection held no strays, in its seal and in the directory.
func (m *Mover) vouch(ctx context.Context, n store.Node, scanned *node.Conn) error {
	return m.holdReady(ctx, func(t *tenure) error {
		n, err := t.current(n)
		if err != nil {
			return err
		}
		c, err := t.sameRun(n, scanned.RunID)
		if err != nil {
			return err
		}
		before := n
		if n.RunID != c.RunID {
			if err := t.equip(n, c); err != nil {
				return onNode(n, err)
			}
			// Proxies pass this barrier once their subscribers hear the node.
			if err := t.awaitRecord(store.Update{Barrier: []uint32{n.ID}}); err != nil {
				return err
			}
			n.RunID = c.RunID
		}
		var refusal error
		if t.lease.Format == store.Unguarded {
			t.spread(t.lease.Nodes.With(n), store.Topology{n})
		} else if n.OldSeal, refusal, err = t.seal(n, t.lease.Nodes.With(n)); err != nil {
			return err
		}
		// A ring may have got in while the node was without its seal.
		if err := t.fenceOthers(c, time.Now()); err != nil {
			return onNode(n, err)
		}
		if n == before {
			return refusal
		}
		return t.announce(store.Update{Nodes: t.lease.Nodes.With(n)})
	})
}

func (t *tenure) sameRun(n store.Node, runID string) (*node.Conn, error) {
	c, err := t.conn(n)
	if err == nil && c.RunID != runID {
		err = errors.New("it restarted during the check")
	}
	return c, err
}

// equip gives a new or restarted node the scripts and functions that the others have.
func (t *tenure) equip(n store.Node, c *node.Conn) error {
	scripts, err := t.store.Scripts(t.ctx)
	if err != nil {
		return err
	}
	for _, source := range scripts {
		c.Send("SCRIPT", "LOAD", source)
	}
	if _, err := c.ReceiveN(len(scripts)); err != nil && !node.IsReply(err) {
		return err
	}
	for _, library := range slices.DeleteFunc(t.libraries(n), node.Library.IsSeal) {
		// A node that cannot take them can still hold keys.
		if err := c.LoadLibrary(library.Code); node.IsReply(err) {
			t.Logger.Warn("a node did not take one of the pool's function libraries", "node", n.Name, "library", library.Name, "cause", err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// libraries returns those of the first clean node that answers, other than the given one.
func (t *tenure) libraries(except store.Node) (libraries []node.Library) {
	for _, donor := range t.lease.Nodes.Live() {
		if donor.ID == except.ID {
			continue
		}
		errs := t.visit(t.ctx, store.Topology{donor}, func(_ int, c *node.Conn) (err error) {
			if c.RunID != donor.RunID {
				return ErrDirty
			}
			libraries, err = c.Libraries("*")
			return err
		})
		if errs[0] == nil {
			return libraries
		}
	}
	return nil
}
