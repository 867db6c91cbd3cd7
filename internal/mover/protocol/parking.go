package protocol

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// A move that cannot be settled, because a node is down or refuses writes, is parked. Its units stay
// marked, and it stays in the journal and the seals, while other moves go on around it.

// maxParked bounds the journal. With so many moves parked, no other begins.
const maxParked = 16

// ErrNoWrites stops a move before it has begun, since its destination refuses writes.
var ErrNoWrites = errors.New("takes no writes")

// CheckDestination fails unless a node takes writes.
func CheckDestination(n store.Node, c *node.Conn) error {
	err := c.CheckWrites()
	if node.IsReply(err) {
		return fmt.Errorf("node %s %w: %w", n.Name, ErrNoWrites, err)
	}
	return env.NodeError(n, err)
}

// checkDeletes fails unless keys can be deleted from a node, as they can from one that is merely full.
func checkDeletes(c *node.Conn) error {
	if _, err := c.Do("UNLINK", node.UnusedKey()); err != nil {
		return fmt.Errorf("no key can leave it: %w", err)
	}
	return nil
}

// park records why a move is stuck, and has the commands on its units fail rather than wait.
// Reads go on if it was not committed, since the source then keeps the keys whatever happens.
func (s *Session) park(all journals, j *journal, marks []store.Swap, cause error) error {
	j.keepMarked(marks) // the other units are free to move again
	if j.Parked == "" {
		s.Logger.Warn("parked a move that cannot be settled yet", "units", len(j.Units), "cause", cause)
	}
	j.Parked = cause.Error()
	flags := store.Parked
	if !j.Committed {
		flags |= store.Readable
	}
	// The journal goes last, so that a crash among the marks leaves a move that is parked afresh.
	if err := s.Swap(withFlags(marks, flags)); err != nil {
		return err
	}
	return s.write(store.Update{Journal: all.encode()})
}

// keepMarked drops the units that have no mark.
func (j *journal) keepMarked(marks []store.Swap) {
	var units []store.Unit
	var keys [][]byte
	for i, mark := range marks {
		if !mark.Done {
			continue
		}
		units = append(units, mark.Unit)
		if j.Keys != nil {
			keys = append(keys, j.Keys[i])
		}
	}
	j.Units = units
	j.Keys = keys
}

// withFlags returns the swaps that replace the flags of the marks that stand.
func withFlags(marks []store.Swap, flags uint64) (swaps []store.Swap) {
	for _, mark := range marks {
		flagged := mark.New
		flagged.Arg = uint64(flagged.Destination()) | flags
		if mark.Done && flagged != mark.New {
			swaps = append(swaps, store.Swap{Unit: mark.Unit, Old: mark.New, New: flagged})
		}
	}
	return swaps
}

// RecoverOrPark is Recover for work that can go round a stuck move. It does not retry those that are parked.
func (s *Session) RecoverOrPark() error {
	_, err := s.settleAll(func(j *journal) bool { return j.Parked == "" })
	return err
}

func (s *Session) mayPark() bool { return s.Format() == store.Guarded }

// Recover finishes what a dead or failed mover left, and retries the moves that are parked. It fails while any stays so.
// If the directory cannot be served from, it calls rebuild instead.
func (m *Manager) Recover(ctx context.Context, rebuild func(*Session) error) error {
	var parked journals
	var nodes store.Topology
	err := m.Hold(ctx, func(s *Session) (err error) {
		if !s.Serving() {
			return rebuild(s)
		}
		if err := s.RecoverOrPark(); err != nil {
			return err
		}
		nodes = s.Nodes()
		parked, err = s.journals()
		parked = slices.DeleteFunc(parked, func(j *journal) bool { return j.Parked == "" })
		return err
	})
	if err != nil || len(parked) == 0 {
		return err
	}
	// The nodes are tried without the lease, since one that is down may take a whole timeout to say so.
	involved := slices.DeleteFunc(slices.Clone(nodes.Live()), func(n store.Node) bool {
		return !slices.ContainsFunc(parked, func(j *journal) bool { return j.involves(n.ID) })
	})
	obstacles := map[uint32]error{}
	for i, err := range m.VisitAll(ctx, involved, func(_ int, c *node.Conn) error { return checkDeletes(c) }) {
		obstacles[involved[i].ID] = err
	}
	var waiting error
	promising := func(j *journal) bool {
		if j.Parked == "" {
			return false
		}
		err := j.obstacle(nodes, obstacles)
		if err != nil {
			waiting = unsettled(err)
		}
		return err == nil
	}
	if !slices.ContainsFunc(parked, promising) {
		return waiting
	}
	return m.Hold(ctx, func(s *Session) error {
		stuck, err := s.settleAll(promising)
		return errors.Join(err, stuck, waiting)
	})
}

// obstacle returns the failure of a node that the move needs. It can be undone without a source that is down.
func (j *journal) obstacle(nodes store.Topology, failures map[uint32]error) error {
	winner, loser := j.outcome(nodes)
	if err := failures[loser.id]; err != nil {
		return err
	}
	if err := failures[winner.id]; j.Committed || node.IsReply(err) {
		return err
	}
	return nil
}
