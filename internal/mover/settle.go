package mover

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// journal is the move in progress. It is stored in the directory.
type journal struct {
	From      uint32       `json:"from"`
	To        uint32       `json:"to"`
	FromRun   string       `json:"from_run"`
	ToRun     string       `json:"to_run"`
	Units     []store.Unit `json:"units"`
	Keys      [][]byte     `json:"keys"`      // one a unit; none if they must be found by a scan
	Committed bool         `json:"committed"` // the copies on To win
}

func (j *journal) encode() []byte {
	text, _ := json.Marshal(j) // numbers and strings cannot fail
	return text
}

// journal returns the move in progress, or nil.
func (t *tenure) journal() (*journal, error) {
	if len(t.lease.Journal) == 0 {
		return nil, nil
	}
	j := &journal{}
	if err := json.Unmarshal(t.lease.Journal, j); err != nil {
		return nil, fmt.Errorf("the directory's journal is damaged; delete the pool's meta key to rebuild: %w", err)
	}
	return j, nil
}

// on returns the move as the seal of a node records it, or nil if the node has no part in it.
func (j *journal) on(id uint32) *seal.Move {
	if j == nil || id != j.From && id != j.To {
		return nil
	}
	return seal.NewMove(j.FromRun, j.ToRun, j.Units)
}

// Recover finishes what a dead or failed mover left: a rebuild, a change of address, or a move.
func (m *Mover) Recover(ctx context.Context) error {
	return m.hold(ctx, func(t *tenure) error {
		if !t.lease.Ready {
			return t.rebuild()
		}
		return t.settle()
	})
}

// settle completes the journal's move if it was committed, and undoes it if not.
func (t *tenure) settle() error {
	if err := t.leaveFormerAddresses(); err != nil {
		return err
	}
	j, err := t.journal()
	if j == nil {
		return err
	}
	entries, err := t.store.Peek(t.ctx, j.Units)
	if err != nil {
		return err
	}
	marks := make([]store.Swap, len(entries))
	for i, e := range entries {
		marks[i] = store.Swap{Unit: j.Units[i], New: e, Done: e.Mark == store.Moving}
	}
	winner, loser := end{j.From, j.FromRun}, end{j.To, j.ToRun}
	if _, live := t.lease.Nodes.ByID(j.To); j.Committed && live {
		winner, loser = loser, winner
	}
	if err := t.removeLosers(j, marks, winner, loser); err != nil {
		return fmt.Errorf("an interrupted move cannot be settled yet: %w", err)
	}
	if err := t.endInSeals(j); err != nil {
		return err
	}
	t.Logger.Info("settled an interrupted move", "units", len(j.Units), "completed", winner.id == j.To)
	return t.unmark(marks, winner.id)
}

// end is one node of a move, with the run id that it had then.
type end struct {
	id    uint32
	runID string
}

// removeLosers takes the losing copies off their node. Nobody has written to them, or to the winner's, since they were marked.
func (t *tenure) removeLosers(j *journal, marks []store.Swap, winner, loser end) error {
	n, live := t.lease.Nodes.ByID(loser.id)
	if !live {
		return nil
	}
	p, c, err := t.permitNow(n)
	if err != nil {
		return err
	}
	keys, err := j.keys(c, marks, t.scanFor)
	if err != nil {
		return onNode(n, err)
	}
	owner, live := t.lease.Nodes.ByID(winner.id)
	if !live { // its keys were given up
		return p.delete(keys)
	}
	dst, err := t.conn(owner)
	switch {
	case err != nil && !j.Committed && !Passing(err):
		// The source is down, and may come back without them. To wait for it would hold up every other move.
		if keys, err = existing(c, keys); err != nil {
			return onNode(n, err)
		}
		if len(keys) > 0 {
			t.Logger.Warn("the source of an interrupted move is down; if it has lost the batch, `ideaproxy restore --kept` brings back its copies",
				"node", owner.Name, "keys", len(keys))
		}
		return p.setAside(Kept, keys)
	case err != nil:
		return err
	case dst.RunID == winner.runID:
	case c.RunID != loser.runID: // both have restarted, and either may have the later value
		if keys, err = t.merge(p, owner, keys); err != nil {
			return err
		}
		return p.setAside(Kept, keys)
	default: // the winner has, and may have lost what it had
		if _, err := t.copyKeys(c, dst, keys, cautiousChunk); err != nil {
			return err
		}
	}
	return p.delete(keys)
}

// endInSeals notes that the move is no longer under way.
func (t *tenure) endInSeals(j *journal) error {
	seq, err := t.lease.Apply(t.ctx, store.Update{})
	for _, id := range []uint32{j.From, j.To} {
		if n, live := t.lease.Nodes.ByID(id); err == nil && live && t.conns[n.Addr] != nil {
			err = t.advance(n, seq, nil)
		}
	}
	return err
}
