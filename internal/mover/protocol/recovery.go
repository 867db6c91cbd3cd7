package protocol

import (
	"cmp"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// journal is a move that has not been settled. It is stored in the directory.
type journal struct {
	From      uint32       `json:"from"`
	To        uint32       `json:"to"`
	FromRun   string       `json:"from_run"`
	ToRun     string       `json:"to_run"`
	Units     []store.Unit `json:"units"`
	Keys      [][]byte     `json:"keys"`             // one a unit; none if they must be found by a scan
	Committed bool         `json:"committed"`        // the copies on To win
	Parked    string       `json:"parked,omitempty"` // why it cannot be settled
	Loan      string       `json:"loan,omitempty"`   // set while it lends the lease
}

func (j *journal) nodes() []uint32 { return []uint32{j.From, j.To} }

func (j *journal) involves(id uint32) bool { return id == j.From || id == j.To }

// markedKeys lists the keys of the units that did get marked.
func (j *journal) markedKeys(c *node.Conn, marks []store.Swap, list Lister) (keys []string, err error) {
	units := map[store.Unit]bool{}
	for i, mark := range marks {
		if mark.Done && j.Keys != nil {
			keys = append(keys, string(j.Keys[i]))
		} else if mark.Done {
			units[mark.Unit] = true
		}
	}
	if len(units) == 0 {
		return keys, nil
	}
	return list(c, units)
}

// side is one node of a move, with the run id that it had then.
type side struct {
	id    uint32
	runID string
}

// outcome says whose copies stay: the destination's only if the move was committed, and it is still in the pool.
func (j *journal) outcome(nodes store.Topology) (winner, loser side) {
	from, to := side{j.From, j.FromRun}, side{j.To, j.ToRun}
	if _, live := nodes.ByID(j.To); j.Committed && live {
		return to, from
	}
	return from, to
}

// Recover finishes any change of address. It then completes each unsettled move that
// was committed, and undoes the others. It fails unless all are settled.
func (s *Session) Recover() error {
	stuck, err := s.settleAll(func(*journal) bool { return true })
	return cmp.Or(err, stuck)
}

// RecoverOn is Recover for work that only the moves to and from one node can disturb.
func (s *Session) RecoverOn(id uint32) error {
	if err := s.RecoverOrPark(); err != nil {
		return err
	}
	stuck, err := s.settleAll(func(j *journal) bool { return j.involves(id) })
	return cmp.Or(err, stuck)
}

// settleAll settles the chosen moves. It parks those that a node holds up, if it may, and returns the first such cause as stuck.
func (s *Session) settleAll(chosen func(*journal) bool) (stuck, err error) {
	if err := s.FinishAddressChanges(); err != nil {
		return nil, err
	}
	all, err := s.journals()
	if err != nil {
		return nil, err
	}
	for _, j := range all {
		if !chosen(j) {
			continue
		}
		if lent, err := s.stillLent(all, j); err != nil {
			return nil, err
		} else if lent {
			stuck = cmp.Or(stuck, errLent)
			continue
		}
		marks, err := s.readMarks(j)
		if err != nil {
			return nil, err
		}
		others := all.without(j)
		winner, loser := j.outcome(s.Nodes())
		cause := s.removeLosers(j, marks, winner, loser)
		if cause == nil {
			cause = s.Seals.afterSwaps(unmarked(marks, winner.id), func() error { return s.Seals.clearMove(j.nodes(), others) })
		}
		switch {
		case cause == nil:
			s.Logger.Info("settled an interrupted move", "units", len(j.Units), "completed", winner.id == j.To)
			err = s.unmark(marks, winner.id, others)
			all = others
		case s.mayPark() && !env.Transient(cause):
			stuck = cmp.Or(stuck, unsettled(cause))
			err = s.park(all, j, marks, cause)
		default:
			err = unsettled(cause)
		}
		if err != nil {
			return nil, err
		}
	}
	return stuck, nil
}

func unsettled(cause error) error {
	return fmt.Errorf("an interrupted move cannot be settled yet: %w", cause)
}

// readMarks returns a swap for each unit of a move, which is Done if the unit is marked.
func (s *Session) readMarks(j *journal) ([]store.Swap, error) {
	entries, err := s.Peek(s.Ctx, j.Units)
	marks := make([]store.Swap, len(entries))
	for i, e := range entries {
		marks[i] = store.Swap{Unit: j.Units[i], New: e, Done: e.Mark == store.Moving}
	}
	return marks, err
}

// removeLosers takes the losing copies off their node. Nobody has written to them, or to the winner's, since they were marked.
func (s *Session) removeLosers(j *journal, marks []store.Swap, winner, loser side) error {
	n, live := s.Nodes().ByID(loser.id)
	if !live {
		return nil
	}
	p, c, err := s.PermitNow(n)
	if err != nil {
		return err
	}
	if err := s.discardStaging(c); err != nil {
		return env.NodeError(n, err)
	}
	keys, err := j.markedKeys(c, marks, s.KeysOf)
	if err != nil {
		return env.NodeError(n, err)
	}
	owner, live := s.Nodes().ByID(winner.id)
	if !live { // it was dropped from the pool, and its keys with it
		return p.Delete(keys)
	}
	dst, err := s.Conns.Get(owner)
	switch {
	case err != nil && !j.Committed && !env.Transient(err):
		return s.keepForSource(p, c, owner, keys)
	case err != nil:
		return err
	case dst.RunID == winner.runID: // the winner still has its copies
	case c.RunID != loser.runID: // both have restarted, and either may have the later value
		if keys, err = p.MergeInto(owner, keys); err != nil {
			return err
		}
		return p.Quarantine(report.Kept, keys)
	default: // only the winner has restarted, and it may have lost its copies
		if _, err := s.Copy(c, dst, keys, SmallChunk); err != nil {
			return err
		}
	}
	return p.Delete(keys)
}

// keepForSource quarantines the copies of an undone move whose source is down, and may come back
// without its keys. To wait for it would hold up every other move.
func (s *Session) keepForSource(p Permit, c *node.Conn, source store.Node, keys []string) error {
	copied, _, err := keyspace.Partition(c, keys)
	if err != nil {
		return env.NodeError(p.node, err)
	}
	if len(copied) > 0 {
		s.Logger.Warn("the source of an interrupted move is down; if it has lost the batch, `ideaproxy restore --kept` brings back its copies",
			"node", source.Name, "keys", len(copied))
	}
	return p.Quarantine(report.Kept, copied)
}
