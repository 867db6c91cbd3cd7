package pool

import (
	"errors"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/store"
)

// The chores of a grouped pool.

// dealer gives a table to a pool of 16 to 20 bits that has none, once no proxy needs its entries.
func (c *chores) dealer() func(*View) error {
	var next time.Time
	told := false
	return func(v *View) error {
		if v.Table != nil || !v.Complete() || v.Ring != nil || v.format != store.Guarded || time.Now().Before(next) {
			return nil
		}
		next = time.Now().Add(time.Second)
		err := c.inTurn(v, "deal", time.Second, func() error { return v.Mover.DealGroups(c.ctx) })
		if !errors.Is(err, mover.ErrOlderProxies) {
			return errors.Join(err, c.tracker.sync())
		}
		if !told {
			c.Log.Warn("proxies of an older release share the pool; its groups are dealt once the last has stopped")
		}
		told = true
		return nil
	}
}

// purge frees the entries that a table has replaced.
func (c *chores) purge(v *View) error {
	if v.Table == nil || !v.Complete() || v.storedEntries == 0 {
		return nil
	}
	return errors.Join(c.inTurn(v, "purge", time.Second, func() error { return v.Store.Purge(c.ctx) }), c.tracker.sync())
}

// place finds nodes for the groups of those that have left.
func (c *chores) place(v *View) error {
	if v.Table == nil || !v.Complete() || !v.Table.HasUnplaced(v.topology) {
		return nil
	}
	return errors.Join(v.Mover.PlaceUnplaced(c.ctx), c.tracker.sync())
}

// refiller gives groups to a node that is back from an ejection. New keys would not find it otherwise.
func (c *chores) refiller() func(*View) error {
	refilled := map[string]int64{} // how many of each node's ejections have been made good
	return func(v *View) error {
		if v.Table == nil || !v.Complete() {
			return nil
		}
		for _, h := range c.views.listHistories() {
			n := v.named[h.Name]
			if h.Ejections == refilled[h.Name] || n == nil || !n.Open() {
				continue
			}
			err := c.inTurn(v, "refill", time.Second, func() error {
				_, err := v.Mover.Rebalance(c.ctx, mover.MoveOptions{OnlyGroups: true, Consent: mover.Consent{Evict: true}}, func(string, int64, int64) {})
				return err
			})
			if err = errors.Join(err, c.tracker.sync()); err != nil {
				return err
			}
			refilled[h.Name] = h.Ejections
		}
		return nil
	}
}
