package pool

import (
	"maps"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

// staticRing publishes the views of a pool that has one of twemproxy's distributions, in place of the
// tracker. Its topology is its config, and each proxy ejects nodes by itself.
type staticRing struct {
	*settings
	views *views
	nodes *nodes
}

func (r *staticRing) start() error {
	if err := r.publish(nil); err != nil || !r.Config.AutoEjectHosts {
		return err
	}
	r.workers.Go(func() {
		ejected := map[string]time.Time{}
		for wakeup.Sleep(r.ctx, choreEvery, nil) {
			next := r.ejections(ejected)
			if !maps.Equal(next, ejected) && len(next) < len(r.Config.Servers) && r.publish(next) == nil {
				ejected = next
			}
		}
	})
	return nil
}

// ejections returns the nodes that should be off the ring now, and since when.
func (r *staticRing) ejections(before map[string]time.Time) map[string]time.Time {
	now := map[string]time.Time{}
	for _, n := range r.views.current().Nodes {
		if since, out := before[n.Name]; out && (n.Link.Err() != nil || n.unservedFor(0) || time.Since(since) < r.Config.ServerRetryTimeout) {
			now[n.Name] = since
		} else if n.failing(r.Config.ServerFailureLimit) {
			now[n.Name] = time.Now()
		}
	}
	return now
}

// publish keeps ejected nodes in the layout, so that their links see them return.
func (r *staticRing) publish(ejected map[string]time.Time) (err error) {
	r.views.replacing.Lock()
	defer r.views.replacing.Unlock()
	if err := r.ctx.Err(); err != nil {
		return err
	}
	l := &Layout{topology: r.seed(), naming: r.Naming}
	for i, n := range l.topology {
		if _, out := ejected[n.Name]; out {
			l.topology[i].State = store.Ejected
		}
	}
	if l.Ring, err = mover.NewRing(l.topology.Live(), r.Config.HashTag); err != nil {
		return err
	}
	old := r.views.current()
	r.nodes.fill(old.Layout, l, l.topology)
	r.views.publish(old, &View{Layout: l, Ready: true, cache: old.cache}, nil)
	r.nodes.updateOpen()
	return nil
}
