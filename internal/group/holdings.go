package group

import (
	"encoding/binary"
	"errors"

	"github.com/cespare/xxhash/v2"

	"github.com/ideaproxy/ideaproxy/store"
)

// A node's holdings are what its seal says of the table. Each part has a bit for each group, set if the node has it.
// Then comes each override that concerns the node: its name in 8 bytes, and one of these.
const (
	gained       = 'g' // the node has it
	gainedPinned = 'p'
	lost         = 'l' // the node has its group, and not it
)

const overrideSize = 9

// Holdings returns one part of a node's holdings. A unit that is being moved is still its source's.
func (t *Table) Holdings(id uint32, part int) []byte {
	p := t.parts[part]
	out := make([]byte, len(p.nodes)/8)
	for at, word := range p.nodes {
		if word&^listed == id {
			out[at/8] |= 1 << (at % 8)
		}
	}
	for i, u := range p.units {
		_, at := t.locate(t.cut.GroupOf(u))
		var kind byte
		switch e := p.entries[i]; {
		case IsGroup(u):
		case e.Node == id && e.Pinned:
			kind = gainedPinned
		case e.Node == id:
			kind = gained
		case p.nodes[at]&^listed == id:
			kind = lost
		}
		if kind != 0 {
			out = append(binary.BigEndian.AppendUint64(out, uint64(u)), kind)
		}
	}
	return out
}

// Digest stands for one part of some holdings under a cut.
func Digest(cut *Cut, holdings []byte) uint64 {
	return xxhash.Sum64(holdings) ^ xxhash.Sum64String(cut.ID())
}

// Digests keeps those of one node's holdings, and works out again only the parts that have changed.
type Digests struct {
	parts   [Parts]*part
	digests [Parts]uint64
}

// Of returns the digests as of a table. It must always be given the same node.
func (d *Digests) Of(t *Table, id uint32) []uint64 {
	for i, p := range t.parts {
		if d.parts[i] != p {
			d.parts[i] = p
			d.digests[i] = Digest(t.cut, t.Holdings(id, i))
		}
	}
	return d.digests[:]
}

// ErrContested is a unit that two nodes both say is theirs.
var ErrContested = errors.New("two nodes' seals claim the same keys")

// WithHoldings places the units that a node's seal says it has, apart from those that have a mark.
// An override that the node has lost stays unplaced until another node's holdings are added.
func (t *Table) WithHoldings(id uint32, parts [][]byte) (*Table, error) {
	if len(parts) != Parts {
		return nil, ErrDamaged
	}
	var changes []Change
	size := t.cut.Groups() / Parts
	for i, holdings := range parts {
		if len(holdings) < size/8 || (len(holdings)-size/8)%overrideSize != 0 {
			return nil, ErrDamaged
		}
		for at := range size {
			if holdings[at/8]&(1<<(at%8)) != 0 {
				changes = append(changes, Change{Unit: store.Unit(i*size + at), Entry: store.Entry{Node: id}})
			}
		}
		for rest := holdings[size/8:]; len(rest) > 0; rest = rest[overrideSize:] {
			c := Change{Unit: store.Unit(binary.BigEndian.Uint64(rest))}
			if IsGroup(c.Unit) {
				return nil, ErrDamaged
			}
			if rest[8] != lost {
				c.Entry = store.Entry{Node: id, Pinned: rest[8] == gainedPinned}
			}
			changes = append(changes, c)
		}
	}
	return t.withClaims(changes)
}

func (t *Table) withClaims(claims []Change) (*Table, error) {
	changes := claims[:0]
	for _, c := range claims {
		var e store.Entry
		if IsGroup(c.Unit) || t.Overridden(c.Unit) {
			e = t.Entry(c.Unit)
		}
		switch {
		case e == store.Entry{}:
			changes = append(changes, c)
		case e.Mark == 0 && c.Entry.Node != 0 && c.Entry.Node != e.Node:
			return nil, ErrContested
		}
	}
	return t.With(changes), nil
}

// WithRest gives a node every unit that names no node and has no mark. That is right if all the other nodes' holdings are in.
func (t *Table) WithRest(id uint32) *Table {
	var changes []Change
	for u, e := range t.All() {
		if e == (store.Entry{}) {
			changes = append(changes, Change{Unit: u, Entry: store.Entry{Node: id}})
		}
	}
	return t.With(changes)
}
