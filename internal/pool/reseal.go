package pool

import (
	"errors"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// reseal brings up to date the seals of nodes that are otherwise sound.
func (p *Pool) reseal(v *View) (err error) {
	if !v.Ready || v.format != store.Guarded {
		return nil
	}
	for _, n := range v.Nodes {
		r := n.Link.seal.Load()
		if !n.Clean() || r.verdict == seal.Current || r.refusal != nil {
			continue
		}
		failed := p.inTurn(v, "clean/"+n.Name, time.Second, func() error { return v.mover.Clean(p.ctx, n.Name) })
		if failed == nil {
			n.Link.seal.CompareAndSwap(r, &sealReading{}) // until the link reads it again
		}
		err = errors.Join(err, failed)
	}
	return err
}

// upgrader brings a directory of format 1 to format 2, once no proxy needs the former.
func (p *Pool) upgrader() func(*View) error {
	var next time.Time
	var sealed, told bool
	return func(v *View) error {
		if !v.built || v.format == store.Guarded || time.Now().Before(next) {
			return nil
		}
		next = time.Now().Add(time.Second)
		votes := p.survey(v)
		if !slices.ContainsFunc(votes, vote.answered) { // so there is no telling who else is serving
			return nil
		}
		if v.format == store.Unguarded && olderProxies(votes, v.Generation) {
			if !told {
				p.Log.Warn("proxies of an older release share the pool; its nodes are sealed once the last has stopped")
			}
			told = true
			return nil
		}
		// Proxies that start from now on need not wait for the comparison.
		if !sealed && p.doubt(v.Generation) == nil {
			if err := v.mover.SealNodes(p.ctx); err != nil {
				return err
			}
			sealed = true
		}
		return errors.Join(p.inTurn(v, "upgrade", time.Second, func() error { return v.mover.Upgrade(p.ctx) }), p.sync())
	}
}
