package pool

import (
	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// grouping is the part of a view that only a grouped pool has.
//
// Its table is mostly the directory's. But no unit leaves a node without a barrier in its seal, and every barrier finds the proxies
// that are connected. So a table stays good without the directory: it may be carried through its loss, or read from the seals.
type grouping struct {
	// Table places every key, in place of the cache and the directory. It is nil in any other pool.
	Table *group.Table

	stored group.Copy // what the directory has, which may be a regroup's plan
	// detached is nil while Table is the directory's. Otherwise it says how far each node's seal was when the table was true of it.
	detached map[string]sealedAt
	revision int // of the topology that a detached table was true of
	// generation is that which Table comes from, and lastMarked the position at which this proxy last saw a move's marks there.
	generation string
	lastMarked uint64
}

// sealedAt is a position in a generation's log.
type sealedAt struct {
	generation string
	position   uint64
}

// Detached reports whether keys are served by a table that the directory does not vouch for yet.
func (v *View) Detached() bool { return v.detached != nil }

// ConnGeneration is the generation that connections for clients' commands are named by.
func (v *View) ConnGeneration() string {
	if v.Table != nil {
		return v.generation
	}
	return v.Generation
}

// KeepsConnections reports whether connections that were admitted under an earlier view may go on under this one.
func (v *View) KeepsConnections(old *View) bool {
	return v.Generation == old.Generation || v.Table != nil && old.Table != nil
}

// Unit returns the unit of a key, and whether the key is alone in it. In a grouped pool that is its name.
func (v *View) Unit(key []byte) (u store.Unit, plain bool) {
	if v.Table == nil {
		return v.naming.Unit(key)
	}
	u, plain = v.names.Unit(key)
	return v.Table.Cut().Name(key, u), plain
}

// attach makes the directory's table the view's.
func (v *View) attach(old *View, marked bool) {
	v.Table, v.generation = v.stored.InForce(), v.Generation
	switch {
	case marked || old.generation != v.generation || old.Detached():
		v.lastMarked = v.Seq
	default:
		v.lastMarked = old.lastMarked
	}
}

// carry keeps the table of an earlier view, for a directory that cannot give one yet.
func (v *View) carry(old *View) {
	stored := v.stored
	v.grouping = old.grouping
	v.stored = stored
	if v.Layout != old.Layout {
		v.Table = old.Table.Renumbered(old.topology, v.topology)
	}
	if old.Detached() {
		return
	}
	v.detached, v.revision = map[string]sealedAt{}, seal.Revision(old.topology)
	for _, n := range old.Nodes {
		if !old.missing(n) && n.OldSeal == "" {
			v.detached[n.Name] = sealedAt{old.Generation, old.Seq}
		}
	}
}

// hearDetached says what a node's seal shows of a detached table.
func (v *View) hearDetached(pool string, n *Node, found seal.Seal, runID string) testimony {
	at, known := v.detached[n.Name]
	o, b := found.Owner, found.Barrier
	switch {
	case o != nil && (o.Pool != pool || o.Node != n.Name || o.Generation == seal.Disowned || o.Revision > v.revision):
		return behind
	case o == nil || o.RunID != runID:
		return cannotTell
	case o.Generation != v.generation && (!known || o.Generation != at.generation):
		return behind
	case !known || b == nil:
		return cannotTell
	case !found.Within(at.generation, at.position):
		return behind
	}
	return unfenced
}

// touched returns the units that some changes to a table are about to move. Only a mark does that.
func touched(changes []group.Change) (units []store.Unit) {
	for _, c := range changes {
		if c.Entry.Mark != 0 {
			units = append(units, c.Unit)
		}
	}
	return units
}
