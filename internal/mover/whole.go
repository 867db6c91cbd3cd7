package mover

import (
	"context"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// Everywhere runs f on each node in turn, while no key is between two of them.
// It starts only if every node answers, and is clean.
func (m *Mover) Everywhere(ctx context.Context, f func(*node.Conn) error) error {
	return m.holdReady(ctx, func(t *tenure) error {
		if err := t.settle(); err != nil {
			return err
		}
		live := t.lease.Nodes.Live()
		for _, n := range live {
			if c, err := t.conn(n); err != nil {
				return err
			} else if c.RunID != n.RunID {
				return onNode(n, ErrDirty)
			}
		}
		for _, n := range live {
			if err := f(t.conns[n.Addr]); err != nil {
				return onNode(n, err)
			}
		}
		return t.lease.Renew(t.ctx) // or keys may have moved meanwhile
	})
}

// Flush empties a node's database, except for any directory that lives in it.
func Flush(c *node.Conn, options ...string) error {
	for at := "0"; ; {
		page, err := c.Do("SCAN", at, "MATCH", store.KeyPrefix+"*", "COUNT", "10000")
		if err != nil {
			return err
		}
		if len(page.Elems[1].Elems) > 0 {
			return scan(c, func(keys []string) error { return unlink(c, keys) })
		}
		if at = string(page.Elems[0].Text); at == "0" {
			_, err = c.Do(append([]string{"FLUSHDB"}, options...)...)
			return err
		}
	}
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
	for _, donor := range t.lease.Nodes.Live() {
		var functions resp.Value
		if donor.ID == n.ID || t.visit(t.ctx, store.Topology{donor}, func(_ int, from *node.Conn) (err error) {
			if err = ErrDirty; from.RunID == donor.RunID {
				functions, err = from.Do("FUNCTION", "DUMP")
			}
			return err
		})[0] != nil {
			continue
		}
		// A node that cannot take them can still hold keys.
		if _, err = c.Do("FUNCTION", "RESTORE", string(functions.Text), "REPLACE"); node.IsReply(err) {
			t.Logger.Warn("a node did not take the pool's functions", "node", n.Name, "cause", err)
			return nil
		}
		return err
	}
	return nil
}
