// Package membership owns which nodes a pool has, and their states: joining, leaving, ejection and return. It moves no key.
package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/mover/check"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// ErrNotEmpty refuses a new node whose keys the directory knows nothing of.
var ErrNotEmpty = errors.New("it already holds keys; empty it, or list it under servers to have its keys taken in by a rebuild")

// maxNodes keeps the ids of live nodes distinct in a cache.
const maxNodes = 4000

// AddOptions steer Add.
type AddOptions struct {
	DryRun bool `json:"dry_run"`
	Force  bool `json:"force"` // allows a node's address to change
}

// Add puts an empty node in the pool. For a live node of that name it sets the weight and address, and calls off a drain.
func Add(ctx context.Context, m *protocol.Manager, n store.Node, o AddOptions) error {
	n.State = store.Active
	if err := m.Hold(ctx, func(s *protocol.Session) error { return add(s, n, o) }); err != nil || o.DryRun {
		return err
	}
	if err := check.Clean(ctx, m, n.Name); !errors.Is(err, store.ErrRebuilding) { // a rebuild cleans every node
		return err
	}
	return nil
}

func add(s *protocol.Session, n store.Node, o AddOptions) error {
	if err := s.FinishAddressChanges(); err != nil {
		return err
	}
	old, _ := s.Nodes().Named(n.Name)
	switch {
	case s.Nodes().Ring() != "":
		return env.ErrAdopting
	case old.Live() && old.Addr != n.Addr && !o.Force:
		return fmt.Errorf("node %s is at %s; if its data has moved to %s, say so with --force", n.Name, old.Addr, n.Addr)
	case !old.Live() && len(s.Nodes().Live()) >= maxNodes:
		return fmt.Errorf("a pool has at most %d nodes", maxNodes)
	case !old.Live() || old.Addr != n.Addr:
		if err := s.Visit(s.Ctx, n, (*node.Conn).Probe); err != nil {
			return err
		}
	}
	c, err := s.Conns.Get(n)
	if err != nil {
		return err
	}
	if !old.Live() {
		if err := requireEmptyMaster(c); err != nil || o.DryRun {
			return env.NodeError(n, err)
		}
		return admit(s, n)
	}
	n.RunID = old.RunID
	n.OldSeal = old.OldSeal
	n.Duplicates = old.Duplicates
	n.Rebuild = old.Rebuild
	switch _, verdict, err := s.JudgeSeal(c, n, s.Nodes()); {
	case verdict == seal.Misplaced:
		return env.NodeError(n, err)
	case o.DryRun:
		return nil
	case old.Addr == n.Addr:
		return setNode(s, n)
	}
	return s.ChangeAddress(n)
}

func requireEmptyMaster(c *node.Conn) error {
	info, err := c.Do("INFO", "replication")
	if err != nil {
		return err
	}
	if node.Info(info.Text).Field("role") != "master" {
		return errors.New("it is a replica")
	}
	return keyspace.Scan(c, func(keys []string) error {
		if len(keys) > 0 {
			return ErrNotEmpty
		}
		return nil
	})
}

// admit seals an empty server, and only then makes it a node: another pool's seal would keep it from being served.
func admit(s *protocol.Session, n store.Node) (err error) {
	if s.Ready() && s.Format() != store.Unguarded {
		if n.OldSeal, _, err = s.Seals.Write(n, s.Nodes()); err != nil {
			return err
		}
	}
	return setNode(s, n)
}

// setNode changes the topology, and returns once every proxy knows or is fenced.
func setNode(s *protocol.Session, n store.Node) error {
	next := s.Nodes().With(n)
	old, _ := s.Nodes().Named(n.Name)
	now, _ := next.Named(n.Name)
	switch {
	case now == old:
	case s.Nodes().Ring() != "":
		return env.ErrAdopting
	case n.State == store.Retired && old.Live(): // it is told too, for a config that still lists it
		s.Seals.Publish(next, s.Nodes().Live())
	default:
		s.Seals.Publish(next, next.Live())
	}
	return s.Barrier.Announce(next)
}

// Removable returns the named node, if the pool can do without it.
func Removable(nodes store.Topology, name string) (store.Node, error) {
	n, ok := nodes.Named(name)
	if !ok {
		return n, fmt.Errorf("the pool has no node named %q", name)
	}
	if n.Live() && !slices.ContainsFunc(nodes, func(o store.Node) bool { return o.State == store.Active && o.Name != name }) {
		return n, fmt.Errorf("%s is the last active node; add another first", name)
	}
	return n, nil
}

// Leave makes a node draining, ejected or retired.
func Leave(s *protocol.Session, name string, state store.NodeState) error {
	n, err := Removable(s.Nodes(), name)
	if err != nil {
		return err
	}
	if !n.Live() && state != store.Retired {
		return fmt.Errorf("node %s is %s", name, n.State)
	}
	n.State = state
	return setNode(s, n)
}

// Eject voids the entries of a node that does not answer, so that its keys become misses.
func Eject(ctx context.Context, m *protocol.Manager, n store.Node) error {
	return m.Hold(ctx, func(s *protocol.Session) error {
		live := s.Nodes().Live()
		i := slices.IndexFunc(live, func(o store.Node) bool { return o.ID == n.ID })
		if i < 0 {
			return nil
		}
		errs := s.VisitAll(s.Ctx, live, func(_ int, c *node.Conn) error { return requireLoaded(c) })
		if errs[i] == nil || node.IsReply(errs[i]) && !node.HasCode(errs[i], "LOADING") {
			return nil
		}
		if !slices.Contains(errs, nil) {
			return errors.New("no node answers, so the fault may be this proxy's")
		}
		s.Logger.Warn("ejecting a node: its keys become misses", "node", n.Name, "cause", errs[i])
		if live[i].State == store.Draining {
			return Leave(s, n.Name, store.Retired)
		}
		return Leave(s, n.Name, store.Ejected)
	})
}

// requireLoaded fails if the node is still loading its data.
func requireLoaded(c *node.Conn) error {
	_, err := c.Do("DBSIZE")
	return err
}

// Readmit empties an ejected node that answers again, and brings it back under a new id.
func Readmit(ctx context.Context, m *protocol.Manager, n store.Node) error {
	if err := m.Visit(ctx, n, requireLoaded); err != nil {
		return err
	}
	return m.HoldReady(ctx, func(s *protocol.Session) error {
		n, _ = s.Nodes().Named(n.Name)
		if n.State != store.Ejected {
			return nil
		}
		c, err := s.Conns.Get(n)
		if err != nil {
			return err
		}
		// The address may have passed to another pool's server, or to a copy of one of our other nodes.
		found, verdict, err := s.JudgeSeal(c, n, s.Nodes())
		if verdict == seal.Misplaced || found.Owner != nil && found.Owner.Pool != s.Identity.Pool || err != nil && found.Owner == nil {
			return env.NodeError(n, err)
		}
		if err := s.Barrier.ShutOut(n, true); err != nil { // writes sent before the ejection may still be waiting in its sockets
			return err
		}
		if err := s.FlushEjected(n.Name); err != nil {
			return err
		}
		s.Logger.Info("an ejected node is back, empty", "node", n.Name)
		n.State = store.Active
		n.Duplicates = false
		n.RunID = "" // dirty, until it has been given the pool's scripts
		return admit(s, n)
	})
}

// Caveats returns what cannot move between a server and those of the pool that run another version, as far as they answer.
func Caveats(ctx context.Context, e *env.Env, n store.Node) (caveats []string) {
	state, err := e.Store.State(ctx, 0)
	if err != nil {
		return nil
	}
	c, err := e.Dial(ctx, n)
	if err != nil {
		return nil
	}
	defer c.Close()
	var mu sync.Mutex // guards c too
	seen := map[string]bool{c.Server: true}
	e.VisitAll(ctx, state.Nodes.Live(), func(_ int, other *node.Conn) error {
		mu.Lock()
		defer mu.Unlock()
		if seen[other.Server] {
			return nil
		}
		seen[other.Server] = true
		for _, pair := range [][2]*node.Conn{{other, c}, {c, other}} {
			if caveat, err := keycopy.Limits(pair[0], pair[1]); err == nil && caveat != "" {
				caveats = append(caveats, caveat)
			}
		}
		return nil
	})
	slices.Sort(caveats)
	return caveats
}
