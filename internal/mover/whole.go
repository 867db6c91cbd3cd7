package mover

import (
	"context"
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/node"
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
		// What only a later version takes is then refused before any node has changed.
		slices.SortStableFunc(live, func(a, b store.Node) int { return t.conns[a.Addr].CompareVersion(t.conns[b.Addr]) })
		for _, n := range live {
			if err := f(t.conns[n.Addr]); err != nil {
				return onNode(n, err)
			}
		}
		return t.lease.Renew(t.ctx) // or keys may have moved meanwhile
	})
}

// Flush empties a node's database, copies set aside included, except for any directory that lives in it.
func Flush(c *node.Conn, options ...string) error {
	for at := "0"; ; {
		page, err := c.Do("SCAN", at, "MATCH", store.KeyPrefix+"*", "COUNT", "10000")
		if err != nil {
			return err
		}
		if len(page.Elems[1].Elems) > 0 {
			return flushByScan(c)
		}
		if at = string(page.Elems[0].Text); at == "0" {
			_, err = c.Do(append([]string{"FLUSHDB"}, options...)...)
			return err
		}
	}
}

func flushByScan(c *node.Conn) error {
	return (&cursor{conn: c, match: "*"}).each(func(keys []string) error {
		return unlink(c, slices.DeleteFunc(keys, func(key string) bool { return reserved(key) && !strings.HasPrefix(key, asidePrefix) }))
	})
}
