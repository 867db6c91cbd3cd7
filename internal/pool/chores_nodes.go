package pool

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// The chores that change which nodes the pool has: adding the config's, and ejecting and readmitting those that fail.

// failureSpacing is the time that one of server_failure_limit's failures stands for.
const failureSpacing = 500 * time.Millisecond

// reconciler adds the config's new servers. The pool is not ready before its
// first try, since one of them may hold keys, which a rebuild must then find.
func (c *chores) reconciler() func(*View) error {
	var done *Layout
	warned := false
	return func(v *View) (err error) {
		if v.Layout == done {
			return nil
		}
		if !warned {
			c.warnOfDifferences(v.topology)
		}
		known := v.topology
		for _, n := range newcomers(c.Config.Servers, v.topology) {
			c.Log.Info("adding a server of the config", "node", n.Name)
			if failed := v.Mover.Add(c.ctx, n, mover.AddOptions{}); errors.Is(failed, mover.ErrNotEmpty) {
				known = known.With(n)
			} else {
				err = errors.Join(err, failed)
			}
		}
		if len(known) > len(v.topology) {
			if err := c.tracker.syncWith(known); err != nil {
				return err
			}
		}
		warned = true
		if err == nil {
			done = v.Layout
		}
		if c.tracker.reconciled.Swap(true) {
			return err
		}
		return errors.Join(err, c.tracker.sync())
	}
}

func (c *chores) warnOfDifferences(t store.Topology) {
	if c.Config.AdoptFrom != "" && t.Ring() == "" {
		c.Log.Warn("the pool no longer follows a ring; remove adopt_from")
	}
	for _, s := range c.Config.Servers {
		n, named := t.Named(s.Name)
		if at := slices.IndexFunc(t, func(n store.Node) bool { return n.Addr == s.Addr && n.State != store.Retired }); !named && at >= 0 {
			c.Log.Warn("a server of the config keeps the name it has in the directory", "node", t[at].Name, "config", s.Name)
		} else if n.State == store.Retired {
			c.Log.Warn("a server of the config was drained, and stays out; remove its line, or use `ideaproxy node add`", "node", n.Name)
		} else if named && (n.Addr != s.Addr || n.Weight != s.Weight) {
			c.Log.Warn("a server of the config keeps the address and weight it has in the directory; change them with `ideaproxy node add`",
				"node", n.Name, "addr", n.Addr, "weight", n.Weight)
		}
	}
	for _, n := range t.Live() {
		if !slices.ContainsFunc(c.Config.Servers, func(s config.Server) bool { return s.Name == n.Name || s.Addr == n.Addr }) {
			c.Log.Warn("a node of the pool is not in the config; add its line, or remove it with `ideaproxy node drain`", "node", n.Name)
		}
	}
}

// failing is never true of a node under Sentinel: it is about to be replaced, and its readmission would empty the successor.
func (n *Node) failing(failureLimit int) bool {
	_, watched := node.MasterName(n.Addr)
	return !watched && n.Link.DownFor(time.Duration(failureLimit)*failureSpacing)
}

func (c *chores) eject(v *View) (err error) {
	for _, n := range v.Nodes {
		if v.Ring == nil && n.failing(c.Config.ServerFailureLimit) {
			err = errors.Join(err, v.Mover.Eject(c.ctx, n.Node))
		}
	}
	return err
}

func (c *chores) readmitter() func(*View) error {
	since := map[store.Node]time.Time{}
	return func(v *View) (err error) {
		still := map[store.Node]time.Time{}
		for _, n := range v.topology {
			if n.State != store.Ejected {
				continue
			}
			still[n] = cmp.Or(since[n], time.Now())
			if v.Ready && time.Since(still[n]) >= c.Config.ServerRetryTimeout {
				err = errors.Join(err, v.Mover.Readmit(c.ctx, n))
			}
		}
		since = still
		return err
	}
}
