package pool

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool/trust"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

const choreEvery = 100 * time.Millisecond

// chores is the background work that any one proxy does for the whole pool. Each chore decides when the mover is needed.
type chores struct {
	*settings
	views   *views
	tracker *tracker
	vetter  *vetter
}

func (c *chores) start() {
	c.vetter.mayRebuild.Store(true)
	c.vetter.forgetDoubt() // it may have been about the pool that this one has replaced
	c.repeat("cannot finish a rebuild or a move", time.Second, c.recover)
	c.repeat("the rebuild cannot take a node over", time.Second, c.takeOver)
	c.repeat("the rebuild cannot go on", time.Second, c.fill)
	c.repeat("cannot upgrade the directory", 5*time.Second, c.upgrader())
	c.repeat("a node's seal is out of date", 5*time.Second, c.reseal)
	c.repeat("cannot add a server of the config", 5*time.Second, c.reconciler())
	c.repeat("a restarted node takes no new keys yet", 30*time.Second, c.cleanNodes)
	c.repeat("the groups of a node that has left have no other yet", time.Second, c.place)
	c.repeat("cannot free the entries that groups have replaced", 5*time.Second, c.purge)
	if c.Naming.Bits <= group.MaxBits {
		c.repeat("cannot deal the pool's groups", 5*time.Second, c.dealer())
	}
	if c.Config.AutoEjectHosts {
		c.repeat("a node that is back from its ejection has no groups yet", 30*time.Second, c.refiller())
		c.repeat("cannot eject a node", time.Second, c.eject)
		c.repeat("an ejected node is not back", time.Second, c.readmitter())
	}
	if c.Config.SweepInterval > 0 {
		c.repeat("the sweep failed", c.Config.SweepInterval, c.sweeper())
	}
}

// repeat runs a chore at each new view and every little while. It backs off to maxWait while that fails.
func (c *chores) repeat(complaint string, maxWait time.Duration, chore func(*View) error) {
	c.workers.Go(func() {
		var logged time.Time
		for wait := choreEvery; c.ctx.Err() == nil; {
			v := c.views.current()
			var err error
			if v.Mover != nil && c.mayChange(v) {
				err = chore(v)
			}
			if err == nil || errors.Is(err, mover.ErrRegrouped) { // the next view has the mover for it
				wait = choreEvery
				logged = time.Time{}
				wakeup.Sleep(c.ctx, wait, v.over)
				continue
			}
			if c.ctx.Err() == nil && time.Since(logged) > 30*time.Second {
				c.Log.Warn(complaint, "cause", err)
				logged = time.Now()
			}
			wait = min(2*wait, maxWait)
			wakeup.Sleep(c.ctx, wait, nil)
		}
	})
}

// mayChange reports whether a generation may be worked on. One that is only waiting
// for nodes or for its upgrade may, since that work is what ends the wait.
func (c *chores) mayChange(v *View) bool {
	doubt := c.vetter.doubt(v)
	return !v.built || doubt == nil || errors.Is(doubt, trust.ErrUndecided) || errors.Is(doubt, trust.ErrUnverified)
}

// inTurn runs f unless another proxy is at the same chore, or was less than rest ago.
func (c *chores) inTurn(v *View, chore string, rest time.Duration, f func() error) error {
	if ours, err := v.Store.Turn(c.ctx, chore, c.name, rest); err != nil || !ours {
		return err
	}
	ctx, cancel := context.WithCancel(c.ctx)
	var keeping sync.WaitGroup
	keeping.Go(func() {
		for wakeup.Sleep(ctx, rest/2, nil) {
			_, _ = v.Store.Turn(ctx, chore, c.name, rest)
		}
	})
	defer keeping.Wait()
	defer cancel()
	return f()
}

// recover begins the rebuild of a new generation, or finishes what a dead mover began.
func (c *chores) recover(v *View) error {
	if !v.unattended && !mover.ChangingAddress(v.topology) {
		return nil
	}
	if !v.built { // a rebuild that has run for a second was not refused again
		defer time.AfterFunc(time.Second, c.vetter.forgetDoubt).Stop()
	}
	err := v.Mover.Recover(c.ctx)
	if err == nil {
		return c.tracker.sync()
	}
	if !v.built && errors.Is(err, seal.ErrNotOurs) {
		c.vetter.outcome.Set(v.Generation, err)
	}
	return err
}

// takeOver brings into a rebuild the nodes that have come back.
func (c *chores) takeOver(v *View) error {
	if !v.Filling || !slices.ContainsFunc(v.Nodes, func(n *Node) bool { return v.missing(n) && n.Link.RunID() != "" && n.Link.Err() == nil }) {
		return nil
	}
	return errors.Join(v.Mover.TakeOver(c.ctx), c.tracker.sync())
}

// fill carries a rebuild on, unless all that is left of it needs a missing node.
func (c *chores) fill(v *View) error {
	if !v.Filling || !v.Ready || v.Detached() {
		return nil
	}
	if len(v.topology.AtStage(store.Missing)) > 0 && (v.Ring != nil || len(mover.DueForScan(v.topology)) == 0) {
		return nil
	}
	const chore = "rebuild"
	err := c.inTurn(v, chore, time.Second, func() error { return errors.Join(v.Mover.Fill(c.ctx), c.tracker.sync()) })
	if err != nil { // the fault may be this proxy's, so let another try
		_, _ = v.Store.Turn(c.ctx, chore, c.name, time.Millisecond)
	}
	return err
}

func (c *chores) sweeper() func(*View) error {
	last := time.Now()
	return func(v *View) error {
		if !v.Complete() || v.Ring != nil || time.Since(last) < c.Config.SweepInterval {
			return nil
		}
		last = time.Now()
		return c.inTurn(v, "sweep", c.Config.SweepInterval, func() error {
			report, err := v.Mover.Sweep(c.ctx, false, func(string, int64, int64) {})
			c.Log.Debug("swept", "dropped", report.Dropped, "took", time.Since(last).Round(time.Millisecond))
			return err
		})
	}
}
