package explorer

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/store"
)

const ejected = "n0"

// ejection puts a node out of one proxy's reach, which ejects it, and readmits
// it once it answers again. The other proxies can reach it all along.
type ejection struct {
	world *world
	actor *actor
	deals bool // the node's groups go to the others before it is back
	lasts span
	had   []string // the node's values at the start
}

func planEjection(w *world, a *actor) (job, error) {
	return (&ejection{world: w, actor: a}).plan(), nil
}

func planDeal(w *world, a *actor) (job, error) {
	return (&ejection{world: w, actor: a, deals: true}).plan(), nil
}

func (e *ejection) plan() job {
	e.world.history.allow(e.excuse)
	return job{run: e.run, finish: e.readmit}
}

// servers are those that may be the node.
func (e *ejection) servers() []string { return []string{ejected, spareOf(ejected)} }

func (e *ejection) run() error {
	if e.lasts.start == 0 {
		e.lasts = span{e.world.history.clock.now(), never}
	}
	for _, server := range e.servers() {
		contents, err := e.world.servers.contents(e.world.ctx, server)
		if err != nil {
			return err
		}
		e.had = slices.AppendSeq(e.had, maps.Values(contents))
	}
	e.setReachable(false)
	err := e.actor.operate(func(m *mover.Mover) error {
		for _, n := range e.actor.server.Pool().View().Nodes {
			if n.Name == ejected {
				return m.Eject(e.actor.ctx, n.Node)
			}
		}
		return nil // it has left already
	})
	if err == nil && e.deals {
		err = e.actor.operate(func(m *mover.Mover) error { return m.PlaceUnplaced(e.actor.ctx) })
	}
	e.setReachable(true)
	return errors.Join(err, e.readmit(e.actor))
}

func (e *ejection) setReachable(reachable bool) {
	for _, server := range e.servers() {
		e.actor.network.setReachable(server, reachable)
	}
}

func (e *ejection) readmit(a *actor) error {
	err := a.operate(func(m *mover.Mover) error {
		n, listed := findEjected(a)
		if !listed {
			return nil
		}
		return m.Readmit(a.ctx, store.Node{Name: n.Name, Addr: n.Addr})
	})
	if err != nil {
		return err
	}
	if _, listed := findEjected(a); !listed {
		e.switchOff()
	}
	e.lasts.end = e.world.history.clock.now()
	return nil
}

// findEjected returns the node as `ideaproxy status` shows it, which is not at all once it is retired.
func findEjected(a *actor) (pool.NodeStatus, bool) {
	for _, n := range a.server.Pool().Status(a.ctx).Nodes {
		if n.Name == ejected {
			return n, true
		}
	}
	return pool.NodeStatus{}, false
}

// switchOff ends a node that was drained as well as ejected, and so is never readmitted. Only a readmission
// fences an ejected node: until then a proxy that has not heard of the ejection can read old values there.
func (e *ejection) switchOff() {
	for _, a := range []*actor{e.world.first, e.world.second, e.world.third} {
		a.network.setReachable(ejected, false)
	}
}

// excuse lets the values that were on the node become misses. None may become an older value.
func (e *ejection) excuse(_ string, r *register) {
	var taken []command
	for _, server := range e.servers() {
		taken = append(taken, e.world.traffic.ran(server, e.lasts)...)
	}
	lost := slices.DeleteFunc(r.values(), func(value string) bool {
		stores := func(c command) bool { return c.carries(value) }
		return value == absent || !slices.Contains(e.had, value) && !slices.ContainsFunc(taken, stores)
	})
	if len(lost) > 0 {
		r.losses = append(r.losses, loss{span: e.lasts, from: lost, to: absent, cause: "the ejection"})
	}
}

// carries reports whether a command holds a value, as it is or in a DUMP payload, which does not compress short ones.
func (c command) carries(value string) bool {
	return value != absent && slices.ContainsFunc(c, func(arg string) bool { return strings.Contains(arg, value) })
}
