package mover

import (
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

// move takes parcels from one node to another, and returns the keys it copied.
// A parcel whose entry has changed since it was read stays where it is.
func (t *tenure) move(from, to store.Node, parcels []parcel, list lister) ([]string, error) {
	if err := t.settle(); err != nil {
		return nil, err
	}
	source, src, err := t.permitNow(from)
	if err != nil {
		return nil, err
	}
	to, dst, err := t.destination(to)
	if err != nil {
		return nil, err
	}
	room, err := t.askDestination(src, dst, to, parcels)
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
	if err := t.barrier(seq, ends, j); err != nil {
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
	if !t.evict {
		if err := checkEvictions(to, dst, room); err != nil {
			return nil, err
		}
	}
	t.reached(Copied)

	j.Committed = true
	if _, err := t.lease.Apply(t.ctx, store.Update{Journal: j.encode(), Moved: keys}); err != nil {
		return nil, err
	}
	t.Tally.Moved.Add(int64(len(keys)))
	t.reached(Committed)
	if err := t.advance(to, seq, nil); err != nil {
		return nil, err
	}
	if _, err := dst.Do("PING"); err != nil { // a last chance to see that it restarted
		return nil, onNode(to, err)
	}
	if err := source.delete(keys); err != nil {
		return nil, err
	}
	if err := t.advance(source.node, seq, nil); err != nil {
		return nil, err
	}
	t.reached(Deleted)
	return keys, t.unmark(marks, to.ID)
}

// destination returns a node's current record and its connection, if it may be given keys.
func (t *tenure) destination(to store.Node) (store.Node, *node.Conn, error) {
	to, err := t.current(to)
	if err != nil {
		return to, nil, err
	}
	if err := t.arriving(to); err != nil {
		return to, nil, err
	}
	dst, err := t.conn(to)
	if err == nil && dst.RunID != to.RunID {
		err = onNode(to, ErrDirty)
	}
	return to, dst, err
}

// askDestination finds out, before any client has to wait, whether it has room and what format it reads.
func (t *tenure) askDestination(src, dst *node.Conn, to store.Node, parcels []parcel) (node.Room, error) {
	room, err := dst.Room()
	if err != nil {
		return room, onNode(to, err)
	}
	var bytes int64
	for _, p := range parcels {
		bytes += p.bytes
	}
	if err := checkRoom(to, room, bytes, t.evict); err != nil {
		return room, err
	}
	_, err = t.copier(src, dst, 0)
	return room, onNode(to, err)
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
