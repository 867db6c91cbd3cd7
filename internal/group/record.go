package group

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/ideaproxy/ideaproxy/store"
)

// A record's first byte is its kind. The directory's version says how the rest is written.
const (
	wholeRecord   = 'W' // the cut as a line of JSON, each group's node as a uvarint, and then changes
	changesRecord = 'C' // for each: the unit in 8 bytes, flags, the mark, and the node and the mark's number as uvarints
)

const (
	pinnedFlag = 1 << iota
	dropFlag
)

// ErrDamaged is a record, or a part of a seal, that this package did not write.
var ErrDamaged = errors.New("the table of groups is damaged")

// Encode returns a record that replaces all before it.
func (t *Table) Encode() []byte {
	cut, _ := json.Marshal(t.cut) // strings and integers cannot fail, and a line end is escaped
	record := append(append([]byte{wholeRecord}, cut...), '\n')
	for _, p := range t.parts {
		for _, word := range p.nodes {
			record = binary.AppendUvarint(record, uint64(word&^listed))
		}
	}
	for u, e := range t.Listed() {
		record = appendChange(record, Change{Unit: u, Entry: e})
	}
	return record
}

// EncodeChanges returns a record that follows others.
func EncodeChanges(changes []Change) []byte {
	record := []byte{changesRecord}
	for _, c := range changes {
		record = appendChange(record, c)
	}
	return record
}

func appendChange(dst []byte, c Change) []byte {
	var flags byte
	if c.Entry.Pinned {
		flags |= pinnedFlag
	}
	if c.Drop {
		flags |= dropFlag
	}
	dst = binary.BigEndian.AppendUint64(dst, uint64(c.Unit))
	dst = append(dst, flags, byte(c.Entry.Mark))
	dst = binary.AppendUvarint(dst, uint64(c.Entry.Node))
	return binary.AppendUvarint(dst, c.Entry.Arg)
}

// reader takes a record apart. After the first thing that is wrong, it gives zeros.
type reader struct {
	rest    []byte
	damaged bool
}

func (r *reader) uvarint() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		*r = reader{damaged: true}
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

func (r *reader) node() uint32 {
	id := r.uvarint()
	if id >= listed {
		*r = reader{damaged: true}
		return 0
	}
	return uint32(id)
}

func (r *reader) changes(cut *Cut) (changes []Change, err error) {
	for len(r.rest) > 0 {
		if len(r.rest) < 10 {
			return nil, ErrDamaged
		}
		c := Change{Unit: store.Unit(binary.BigEndian.Uint64(r.rest)), Drop: r.rest[8]&dropFlag != 0}
		c.Entry = store.Entry{Pinned: r.rest[8]&pinnedFlag != 0, Mark: store.Mark(r.rest[9])}
		r.rest = r.rest[10:]
		c.Entry.Node = r.node()
		c.Entry.Arg = r.uvarint()
		if !cut.Has(c.Unit) {
			return nil, ErrDamaged
		}
		changes = append(changes, c)
	}
	if r.damaged {
		return nil, ErrDamaged
	}
	return changes, nil
}

func decodeWhole(body string) (*Table, error) {
	header, rest, _ := strings.Cut(body, "\n")
	cut := &Cut{}
	if err := cut.UnmarshalJSON([]byte(header)); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	t, r := New(cut), reader{rest: []byte(rest)}
	for _, p := range t.parts {
		for at := range p.nodes {
			p.nodes[at] = r.node()
		}
	}
	list, err := r.changes(cut)
	if err != nil {
		return nil, err
	}
	return t.With(list), nil
}

// Copy is a directory's table as of some position in its log. The zero Copy has none.
type Copy struct {
	Table *Table
	store.TableState
	// The bytes of the last whole record, and of those after it.
	Whole, Tail int
}

// Follow returns the copy as of a later state, and what has changed. If the whole table has, those are only the changes since.
func (c Copy) Follow(state store.State) (_ Copy, changes []Change, replaced bool, err error) {
	c.TableState = state.Table
	if c.Grouping == store.Ungrouped {
		return Copy{TableState: state.Table}, nil, false, nil
	}
	for _, record := range state.Records {
		var more []Change
		switch {
		case strings.HasPrefix(record, string(wholeRecord)):
			c.Table, err = decodeWhole(record[1:])
			c.Whole, c.Tail = len(record), 0
			changes, replaced = nil, true
		case strings.HasPrefix(record, string(changesRecord)) && c.Table != nil:
			more, err = (&reader{rest: []byte(record[1:])}).changes(c.Table.cut)
			c.Tail += len(record)
		default:
			err = ErrDamaged
		}
		if err != nil {
			return Copy{}, nil, false, err
		}
		changes = append(changes, more...)
	}
	if c.Table == nil {
		return Copy{}, nil, false, ErrDamaged
	}
	if len(changes) > 0 {
		c.Table = c.Table.With(changes)
	}
	return c, changes, replaced, nil
}

// InForce returns the table if it is the one that places keys, and else nil.
func (c Copy) InForce() *Table {
	if c.Grouping != store.Grouped {
		return nil
	}
	return c.Table
}
