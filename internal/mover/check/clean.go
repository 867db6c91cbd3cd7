package check

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// Clean opens a dirty node to new keys again, and brings its seal up to date. A restart may have brought back
// keys that had moved away or been deleted, and a node without a seal may have been anyone's. So those are checked first.
func Clean(ctx context.Context, m *protocol.Manager, name string) error {
	state, err := m.Store.State(ctx, 0)
	if err != nil {
		return err
	}
	if !state.Ready {
		return store.ErrRebuilding
	}
	n, _ := state.Nodes.Named(name)
	if !n.Live() {
		return nil
	}
	c, err := m.Dial(ctx, n)
	if err != nil {
		return err
	}
	defer c.Close()
	_, verdict, err := m.JudgeSeal(c, n, state.Nodes)
	if err != nil {
		return env.NodeError(n, err)
	}
	if state.Format != store.Guarded {
		verdict = seal.Current // the upgrade will seal it
	}
	switch restarted := c.RunID != n.RunID; {
	case !restarted && verdict == seal.Current:
		return nil
	case n.Ring != "": // the ring alone says which keys are served
	case restarted || !verdict.Vouches():
		if err := removeStrays(ctx, m, n, c); err != nil {
			return err
		}
	}
	return m.HoldReady(ctx, func(s *protocol.Session) error { return markClean(s, n, c) })
}

func removeStrays(ctx context.Context, m *protocol.Manager, n store.Node, c *node.Conn) error {
	found := newChecker(ctx, m, noFix)
	if err := found.checkAllKeys(n, c); err != nil || found.Problems() == 0 {
		return env.NodeError(n, err)
	}
	// Two nodes that traded addresses look like this, and a fix would take the keys of both out of service.
	if foreign := found.Counts[report.Stray] + found.Counts[report.Duplicate]; 2*foreign > found.Scanned {
		return fmt.Errorf("%d of the %d keys on node %s belong to other nodes; if %s is the right server, set them aside with `ideaproxy check --fix`",
			foreign, found.Scanned, n.Name, n.Addr)
	}
	fixed := newChecker(ctx, m, report.Aside)
	if err := fixed.checkAllKeys(n, c); err != nil {
		return env.NodeError(n, err)
	}
	m.Logger.Warn("a node held keys that the directory did not give it", "node", n.Name,
		"recorded", fixed.Counts[report.Orphan], "duplicates", fixed.Counts[report.Duplicate])
	fixed.logStrays(n)
	return nil
}

// markClean records, in the node's seal and in the directory, that the server which was scanned held no strays.
func markClean(s *protocol.Session, n store.Node, scanned *node.Conn) error {
	n, err := s.Current(n)
	if err != nil {
		return err
	}
	c, err := s.Conns.GetSame(n, scanned)
	if err != nil {
		return err
	}
	before := n
	if n.RunID != c.RunID {
		if err := LoadScripts(s, n, c, s.Nodes().Live()); err != nil {
			return env.NodeError(n, err)
		}
		// A proxy acknowledges this only once its subscribers are connected to the node, so none misses a message.
		if err := s.Barrier.Notify(nil, n.ID); err != nil {
			return err
		}
		n.RunID = c.RunID
	}
	var refusal error
	if s.Format() == store.Unguarded {
		s.Seals.Publish(s.Nodes().With(n), store.Topology{n})
	} else if n.OldSeal, refusal, err = s.Seals.Write(n, s.Nodes().With(n)); err != nil {
		return err
	}
	// A proxy that follows a ring may have connected while the node was without its seal.
	if err := s.Barrier.FenceOtherGenerations(c, time.Now(), false); err != nil {
		return env.NodeError(n, err)
	}
	if n == before {
		return refusal
	}
	return s.Barrier.Announce(s.Nodes().With(n))
}

// LoadScripts gives a new or restarted node the pool's scripts, and the functions that the others have.
func LoadScripts(s *protocol.Session, n store.Node, c *node.Conn, others store.Topology) error {
	scripts, err := s.Store.Scripts(s.Ctx)
	if err != nil {
		return err
	}
	for _, source := range scripts {
		c.Send("SCRIPT", "LOAD", source)
	}
	if _, err := c.ReceiveN(len(scripts)); err != nil && !node.IsReply(err) {
		return err
	}
	for _, library := range slices.DeleteFunc(poolLibraries(s, others, n), node.Library.IsSeal) {
		// A node that cannot take them can still hold keys.
		if err := c.LoadLibrary(library.Code); node.IsReply(err) {
			s.Logger.Warn("a node did not take one of the pool's function libraries", "node", n.Name, "library", library.Name, "cause", err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// poolLibraries returns those of the first clean node that answers, other than the given one.
func poolLibraries(s *protocol.Session, nodes store.Topology, except store.Node) (libraries []node.Library) {
	for _, n := range nodes {
		read := func(c *node.Conn) (err error) {
			if err = env.RequireClean(n, c); err == nil {
				libraries, err = c.Libraries("*")
			}
			return err
		}
		if n.ID != except.ID && s.Visit(s.Ctx, n, read) == nil {
			return libraries
		}
	}
	return nil
}

// BeginUpgrade seals the nodes of a format 1 directory that the caller has reason to believe, and shuts out proxies
// that know only that format. The directory is upgraded where it stands, so the pool serves throughout and keeps its pins.
func BeginUpgrade(s *protocol.Session) error {
	if s.Format() == store.Guarded {
		return nil
	}
	up := s.Reachable(s.Ctx, s.Nodes().Live())
	if len(up) == 0 {
		return errors.New("no node answers")
	}
	if err := s.BeginUpgrade(); err != nil {
		return err
	}
	nodes := slices.Clone(s.Nodes())
	if err := s.Seals.WriteAll(nodes, up); err != nil {
		return err
	}
	s.Seals.DeleteLegacy(nodes)
	return s.SetNodes(nodes)
}

// A directory that hides more than one key in maxHiddenOneIn is wrong. A few may
// be hidden by a good one, since scripts can write keys without declaring them.
const maxHiddenOneIn = 100

// Upgrade compares the directory with the nodes, since nothing has vouched for it
// so far. It then makes it Guarded, or abandons it for a rebuild if it is wrong.
func Upgrade(ctx context.Context, m *protocol.Manager) error {
	if err := m.HoldReady(ctx, (*protocol.Session).Recover); err != nil {
		return err
	}
	found := newChecker(ctx, m, noFix)
	if err := found.checkCleanNodes(); err != nil {
		return err
	}
	switch hidden := found.Counts[report.Orphan] + found.Counts[report.Stray]; {
	case hidden*maxHiddenOneIn > found.Scanned:
		m.Logger.Warn("the directory does not match the nodes, and is rebuilt rather than upgraded", "hidden", hidden)
		return m.Store.Abandon(ctx)
	case hidden > 0:
		m.Logger.Warn("the directory hid some keys; see `ideaproxy check`", "recorded", found.Counts[report.Orphan], "aside", found.Counts[report.Stray])
		if err := newChecker(ctx, m, report.Aside).checkCleanNodes(); err != nil {
			return err
		}
	}
	if err := m.HoldReady(ctx, BeginUpgrade); err != nil {
		return err
	}
	if err := m.HoldReady(ctx, (*protocol.Session).EndUpgrade); err != nil {
		return err
	}
	m.Logger.Info("upgraded the directory to format 2, and sealed the nodes", "keys", found.Scanned)
	return nil
}

// checkCleanNodes checks the nodes that are up and clean. The others are checked when they are cleaned.
func (k *checker) checkCleanNodes() error {
	state, err := k.m.Store.State(k.ctx, 0)
	if err != nil || state.Nodes.Ring() != "" { // the ring alone says which keys are served
		return err
	}
	return k.m.VisitLive(k.ctx, state.Nodes, &k.Findings, func(n store.Node, c *node.Conn) error {
		if c.RunID != n.RunID {
			return nil
		}
		clear(k.recorded) // each node is fixed without regard to the others
		return env.NodeError(n, k.checkAllKeys(n, c))
	})
}
