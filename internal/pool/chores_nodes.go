package pool

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool/trust"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// The chores that look after the nodes: adding, ejecting and readmitting them, and keeping their seals current.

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
	limit := time.Duration(failureLimit) * failureSpacing
	return !watched && (n.Link.DownFor(limit) || n.unservedFor(limit))
}

// unservedFor reports whether the node has for so long been up, and refused every command. One that is
// busy with a script counts only on a ring, since elsewhere its readmission would empty it.
func (n *Node) unservedFor(d time.Duration) bool {
	return n.Link.RefusedFor("LOADING", d) || n.onRing && n.Link.RefusedFor("BUSY", d)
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
			if v.Complete() && time.Since(still[n]) >= c.Config.ServerRetryTimeout {
				err = errors.Join(err, v.Mover.Readmit(c.ctx, n))
			}
		}
		since = still
		return err
	}
}

func (c *chores) clean(v *View, n *Node) error {
	return c.inTurn(v, "clean/"+n.Name, time.Second, func() error { return v.Mover.Clean(c.ctx, n.Name) })
}

// cleanNodes has the strays of restarted nodes set aside, so that they take new keys again.
func (c *chores) cleanNodes(v *View) (err error) {
	for _, n := range v.Nodes {
		if !v.Complete() || n.Link.RunID() == "" || n.Clean() {
			continue
		}
		// It may be the link that is behind, if the node's host name now means another server.
		if conn, failed := n.Link.Dial(node.Control, ""); failed == nil {
			conn.Close()
		}
		if !n.Clean() {
			err = errors.Join(err, c.clean(v, n))
		}
	}
	return err
}

// reseal brings up to date the seals of nodes that are otherwise sound.
func (c *chores) reseal(v *View) (err error) {
	if !v.Complete() || v.format != store.Guarded {
		return nil
	}
	for _, n := range v.Nodes {
		reading := n.seal.Load()
		if !n.Clean() || reading.verdict == seal.Current || reading.refusal != nil {
			continue
		}
		failed := c.clean(v, n)
		if failed == nil {
			n.seal.CompareAndSwap(reading, &sealReading{}) // until the link reads it again
		}
		err = errors.Join(err, failed)
	}
	return err
}

// upgrader brings a directory of format 1 to format 2, once no proxy needs the former.
func (c *chores) upgrader() func(*View) error {
	var next time.Time
	var sealed, told bool
	return func(v *View) error {
		if !v.built || v.format == store.Guarded || time.Now().Before(next) {
			return nil
		}
		next = time.Now().Add(time.Second)
		votes := c.vetter.survey(v)
		if !slices.ContainsFunc(votes, trust.Vote.Answered) { // so there is no telling who else is serving
			return nil
		}
		if v.format == store.Unguarded && c.vetter.directoryOf(v).HasOlderProxies(votes) {
			if !told {
				c.Log.Warn("proxies of an older release share the pool; its nodes are sealed once the last has stopped")
			}
			told = true
			return nil
		}
		// Proxies that start from now on need not wait for the comparison.
		if !sealed && c.vetter.doubt(v) == nil {
			if err := v.Mover.SealNodes(c.ctx); err != nil {
				return err
			}
			sealed = true
		}
		return errors.Join(c.inTurn(v, "upgrade", time.Second, func() error { return v.Mover.Upgrade(c.ctx) }), c.tracker.sync())
	}
}
