package pool

import (
	"errors"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool/trust"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// The chores that keep the nodes' seals current: after a restart, a change of topology, or an upgrade.

func (c *chores) clean(v *View, n *Node) error {
	return c.inTurn(v, "clean/"+n.Name, time.Second, func() error { return v.Mover.Clean(c.ctx, n.Name) })
}

// cleanNodes has the strays of restarted nodes set aside, so that they take new keys again.
func (c *chores) cleanNodes(v *View) (err error) {
	for _, n := range v.Nodes {
		if !v.Ready || n.Link.RunID() == "" || n.Clean() {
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
	if !v.Ready || v.format != store.Guarded {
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
