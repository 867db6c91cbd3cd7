package mover

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// ErrDirty is a node that may hold strays.
var ErrDirty = errors.New("it restarted and has not been checked for strays yet")

// parcel is a unit about to move.
type parcel struct {
	unit    store.Unit
	entry   store.Entry
	keys    []string // as last listed; a group may have gained some since
	bytes   int64
	largest int64 // of one key
	pin     bool
	moved   bool // set by move
}

// lister returns the keys that some marked units have on a node, once nobody
// can add any. A nil lister stands for plain units, whose one key is known.
type lister func(c *node.Conn, units map[store.Unit]bool) ([]string, error)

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

// move takes parcels from one node to another, and returns the keys it copied.
// A parcel whose entry has changed since it was read stays where it is.
func (t *tenure) move(from, to store.Node, parcels []parcel, list lister) ([]string, error) {
	if err := t.settle(); err != nil {
		return nil, err
	}
	src, dst, err := t.ends(from, to)
	if err != nil {
		return nil, err
	}
	if t.onMark != nil {
		t.onMark()
	}
	j := &journal{From: from.ID, To: to.ID, FromRun: src.RunID, ToRun: dst.RunID}
	marks := make([]store.Swap, len(parcels))
	largest := int64(1)
	for i, p := range parcels {
		marked := p.entry
		marked.Mark, marked.Arg, marked.Pinned = store.Moving, uint64(to.ID), p.entry.Pinned || p.pin
		marks[i] = store.Swap{Unit: p.unit, Old: p.entry, New: marked}
		j.Units, largest = append(j.Units, p.unit), max(largest, p.largest)
		if list == nil {
			j.Keys = append(j.Keys, []byte(p.keys[0]))
		}
	}
	// The destination is in the barrier because commands on absent keys may go to any node.
	ends := []uint32{from.ID, to.ID}
	var seq uint64
	mark := store.Update{Announce: true, Barrier: ends, Journal: j.encode()}
	for mark.Swaps = range slices.Chunk(marks, batchUnits) {
		if mark.Journal == nil {
			t.reached(HalfDone)
		}
		if seq, err = t.lease.Apply(t.ctx, mark); err != nil {
			return nil, err
		}
		mark.Journal = nil
	}
	for i := range parcels {
		parcels[i].moved = marks[i].Done
	}
	t.reached(Marked)
	if err := t.barrier(seq, ends); err != nil {
		return nil, err
	}
	t.reached(Quiet)

	keys, err := j.keys(src, marks, list)
	if err != nil {
		return nil, onNode(from, err)
	}
	if keys, err = t.copyKeys(src, dst, keys, int(min(batchBytes/2/largest+1, copyChunk))); err != nil {
		return nil, fmt.Errorf("copying from %s to %s: %w", from.Name, to.Name, err)
	}
	t.reached(Copied)

	j.Committed = true
	if _, err := t.lease.Apply(t.ctx, store.Update{Journal: j.encode(), Moved: keys}); err != nil {
		return nil, err
	}
	t.Tally.Moved.Add(int64(len(keys)))
	t.reached(Committed)
	if _, err := dst.Do("PING"); err != nil { // a last chance to see that it restarted
		return nil, onNode(to, err)
	}
	if err := unlink(src, keys); err != nil {
		return nil, onNode(from, err)
	}
	t.reached(Deleted)
	return keys, t.unmark(marks, to.ID)
}

func (t *tenure) ends(from, to store.Node) (src, dst *node.Conn, err error) {
	if from, err = t.current(from); err != nil {
		return nil, nil, err
	}
	if to, err = t.current(to); err != nil {
		return nil, nil, err
	}
	if err := t.arriving(to); err != nil {
		return nil, nil, err
	}
	if src, err = t.conn(from); err != nil {
		return nil, nil, err
	}
	if dst, err = t.conn(to); err == nil && dst.RunID != to.RunID {
		err = onNode(to, ErrDirty)
	}
	return src, dst, err
}

// keys lists the keys of the units that did get marked.
func (j *journal) keys(c *node.Conn, marks []store.Swap, list lister) ([]string, error) {
	var keys []string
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

// unmark gives the marked units to the winner. The losing copies must be gone.
func (t *tenure) unmark(marks []store.Swap, winner uint32) error {
	swaps := make([]store.Swap, 0, len(marks))
	for _, mark := range marks {
		if mark.Done {
			swaps = append(swaps, store.Swap{Unit: mark.Unit, Old: mark.New, New: store.Entry{Node: winner, Pinned: mark.New.Pinned}})
		}
	}
	last := max(len(swaps)-batchUnits, 0)
	if err := t.swap(swaps[:last]); err != nil {
		return err
	} else if last > 0 {
		t.reached(HalfDone)
	}
	_, err := t.lease.Apply(t.ctx, store.Update{Swaps: swaps[last:], Journal: []byte{}})
	return err
}

// Recover finishes what a dead or failed mover left: a rebuild, or a move.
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
	if len(t.lease.Journal) == 0 {
		return nil
	}
	var j journal
	if err := json.Unmarshal(t.lease.Journal, &j); err != nil {
		return fmt.Errorf("the directory's journal is damaged; delete the pool's meta key to rebuild: %w", err)
	}
	entries, err := t.store.Peek(t.ctx, j.Units)
	if err != nil {
		return err
	}
	marks := make([]store.Swap, len(entries))
	for i, e := range entries {
		marks[i] = store.Swap{Unit: j.Units[i], New: e, Done: e.Mark == store.Moving}
	}
	to, toLive := t.lease.Nodes.ByID(j.To)
	winner, loser := j.From, j.To
	if j.Committed && toLive {
		winner, loser = j.To, j.From
	}
	if n, live := t.lease.Nodes.ByID(loser); live {
		if err := t.discard(&j, marks, n, to); err != nil {
			return fmt.Errorf("an interrupted move cannot be settled yet: %w", err)
		}
	}
	t.Logger.Info("settled an interrupted move", "units", len(j.Units), "completed", winner == j.To)
	return t.unmark(marks, winner)
}

// discard deletes the losing copies.
func (t *tenure) discard(j *journal, marks []store.Swap, loser, to store.Node) error {
	c, err := t.conn(loser)
	if err != nil {
		return err
	}
	keys, err := j.keys(c, marks, t.scanFor)
	if err != nil {
		return onNode(loser, err)
	}
	if loser.ID == j.From {
		dst, err := t.conn(to)
		if err != nil {
			return err
		}
		// The winner restarted, and may have lost what it was given. Nobody has written since.
		if dst.RunID != j.ToRun && c.RunID == j.FromRun {
			if _, err := t.copyKeys(c, dst, keys, cautiousChunk); err != nil {
				return err
			}
		}
	}
	return onNode(loser, unlink(c, keys))
}
