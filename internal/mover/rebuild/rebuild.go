// Package rebuild owns the filling of a new generation of the directory from the nodes. It discards
// no value: a key with two is left in conflict, or has one quarantined.
//
// [TakeOver] seals and fences the nodes that answer, and gives each a [store.Stage]. Proxies then serve, and ask the nodes for
// a unit that has no entry. [Fill] scans in the background, and ends the rebuild once it has had every node.
// A grouped pool's table is read from the seals instead, and only the nodes whose seals leave a doubt are scanned.
package rebuild

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// quickScan is the most keys that are scanned before the pool is served. That takes no longer than the takeover.
const quickScan = 20_000

// Begin takes the nodes over, and has the pool served. A small pool is rebuilt whole first.
func Begin(m *protocol.Manager, s *protocol.Session) error {
	started := time.Now()
	if err := TakeOver(s); err != nil {
		return err
	}
	if s.Table() != nil && len(s.Nodes().AtStage(store.Missing, store.Doubtful)) == 0 {
		return finishGroups(s, 0, started)
	}
	missing := s.Nodes().AtStage(store.Missing)
	if s.Table() == nil && len(missing) == 0 && !s.ServeAtOnce && countKeys(s.Ctx, s.Env, s.Nodes()) <= quickScan {
		f := &filler{m: m, ctx: s.Ctx, hold: func(f func(*protocol.Session) error) error { return f(s) }}
		if err := f.run(); err != nil {
			return cmp.Or(s.Serve(), err)
		}
		return nil
	}
	for _, n := range missing {
		s.Logger.Warn("the rebuild goes on without a node; a key that may be there gets an error until it is back, or is dropped "+
			"with `ideaproxy node drain --force`", "node", n.Name)
	}
	return s.Serve()
}

// Fill does as much of the rebuild as the nodes allow, while the pool serves. Another Fill carries on.
func Fill(ctx context.Context, m *protocol.Manager) error {
	defer m.Reporter.Clear()
	hold := func(f func(*protocol.Session) error) error {
		return m.Hold(ctx, func(s *protocol.Session) error {
			if s.Ready() {
				return errEnded
			}
			return f(s)
		})
	}
	if err := (&filler{m: m, ctx: ctx, hold: hold, paced: true}).run(); !errors.Is(err, errEnded) {
		return err
	}
	return nil
}

var errEnded = errors.New("another proxy has ended the rebuild")

// Due returns the nodes that Fill can scan now. The doubtful ones come after all the others, whose copies count for more.
func Due(nodes store.Topology) store.Topology {
	if len(nodes.AtStage(store.Missing, store.Trusted)) > 0 {
		return nodes.AtStage(store.Trusted)
	}
	return nodes.AtStage(store.Doubtful)
}

func takenOver(nodes store.Topology) store.Topology {
	return nodes.AtStage(store.Trusted, store.Doubtful, store.Scanned)
}

// countKeys adds up the keys of the nodes that are still to be scanned, and that answer.
func countKeys(ctx context.Context, e *env.Env, nodes store.Topology) (total int64) {
	nodes = nodes.AtStage(store.Trusted, store.Doubtful)
	loads := make([]node.Load, len(nodes))
	e.VisitAll(ctx, nodes, func(i int, c *node.Conn) (err error) {
		loads[i], err = c.Load()
		return err
	})
	for _, load := range loads {
		total += load.Keys
	}
	return total
}

// startAgain ends a generation that has been served on evidence which no longer holds.
func startAgain(ctx context.Context, e *env.Env, why string) error {
	e.Logger.Warn("the rebuild starts again", "cause", why)
	return cmp.Or(e.Store.Abandon(ctx), store.ErrStale)
}

// restarted is startAgain for a node that is no longer the server which was taken over.
func restarted(ctx context.Context, e *env.Env, n store.Node) error {
	return startAgain(ctx, e, "node "+n.Name+" has restarted, and may have brought back keys that had moved")
}
