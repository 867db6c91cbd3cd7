// Package group owns the table of a grouped pool: which node has each group, and the overrides of single keys and tags.
// It also owns the forms in which the directory and the seals keep that table. It does no I/O.
package group

import (
	"cmp"
	"iter"
	"slices"
	"sync"

	"github.com/ideaproxy/ideaproxy/store"
)

// Parts is how many runs of groups a table has. A change copies only its own part, and rewrites only that part of a seal.
const Parts = 1 << partBits

const (
	partBits = 6
	// listed is set beside a group's node if the group, or a name in it, is in the part's list.
	listed = 1 << 31
)

// Table says where every key lives. It never changes, so any goroutine may read it.
//
// A unit is unplaced while its entry names node 0, or a node that has left the pool.
type Table struct {
	cut       *Cut
	parts     [Parts]*part
	overrides int
}

type part struct {
	nodes []uint32 // by group
	// The list: the overrides, and the groups that have a mark or a pin. It is sorted by unit.
	units   []store.Unit
	entries []store.Entry

	finding sync.Once
	holders []uint32 // every node that it names; worked out when first needed
}

// Change sets a unit's entry, or drops an override.
type Change struct {
	Unit  store.Unit
	Entry store.Entry
	Drop  bool
}

// New returns a table in which every group is unplaced.
func New(cut *Cut) *Table {
	t := &Table{cut: cut}
	for i := range t.parts {
		t.parts[i] = &part{nodes: make([]uint32, cut.Groups()/Parts)}
	}
	return t
}

// Cut returns the table's cut. A nil table has none.
func (t *Table) Cut() *Cut {
	if t == nil {
		return nil
	}
	return t.cut
}

// Overrides is their number.
func (t *Table) Overrides() int { return t.overrides }

// locate returns the index of a group's part, and its index there.
func (t *Table) locate(g store.Unit) (part, at int) {
	shift := t.cut.spec.Bits - partBits
	return int(g >> shift), int(g & (1<<shift - 1))
}

// Entry returns where a group lives, or a name: by its override, or else with its group.
func (t *Table) Entry(u store.Unit) store.Entry {
	g := t.cut.GroupOf(u)
	i, at := t.locate(g)
	p := t.parts[i]
	if p.nodes[at]&listed != 0 {
		if e, found := p.find(u); found {
			return e
		}
		if e, found := p.find(g); found {
			e.Pinned = false // the pin is the group's own, and a name does not inherit it
			return e
		}
	}
	return store.Entry{Node: p.nodes[at] &^ listed}
}

// Home returns the entry of a name's group.
func (t *Table) Home(name store.Unit) store.Entry { return t.Entry(t.cut.GroupOf(name)) }

// Overridden reports whether a unit is a name that has an override.
func (t *Table) Overridden(u store.Unit) bool {
	i, at := t.locate(t.cut.GroupOf(u))
	if IsGroup(u) || t.parts[i].nodes[at]&listed == 0 {
		return false
	}
	_, found := t.parts[i].find(u)
	return found
}

// UnitOf returns the unit whose entry places a name: the name if it has an override, or else its group.
func (t *Table) UnitOf(name store.Unit) store.Unit {
	if t.Overridden(name) {
		return name
	}
	return t.cut.GroupOf(name)
}

func (p *part) find(u store.Unit) (store.Entry, bool) {
	if i, found := slices.BinarySearch(p.units, u); found {
		return p.entries[i], true
	}
	return store.Entry{}, false
}

// Listed yields the overrides, and the groups that have a mark or a pin.
func (t *Table) Listed() iter.Seq2[store.Unit, store.Entry] {
	return func(yield func(store.Unit, store.Entry) bool) {
		for _, p := range t.parts {
			for i, u := range p.units {
				if !yield(u, p.entries[i]) {
					return
				}
			}
		}
	}
}

// All yields every group, and then every override.
func (t *Table) All() iter.Seq2[store.Unit, store.Entry] {
	return func(yield func(store.Unit, store.Entry) bool) {
		for g := range store.Unit(t.cut.Groups()) {
			if !yield(g, t.Entry(g)) {
				return
			}
		}
		for u, e := range t.Listed() {
			if !IsGroup(u) && !yield(u, e) {
				return
			}
		}
	}
}

// GroupCounts returns how many groups each node has, by its id.
func (t *Table) GroupCounts() map[uint32]int {
	var dense [store.IDSpace]int // a map would take most of the time
	counts := map[uint32]int{}
	for _, p := range t.parts {
		for _, word := range p.nodes {
			if id := word &^ listed; id < store.IDSpace {
				dense[id]++
			} else {
				counts[id]++
			}
		}
	}
	for id, count := range dense {
		if count > 0 {
			counts[uint32(id)] = count
		}
	}
	return counts
}

// HasUnplaced reports whether any unit is on none of these nodes.
func (t *Table) HasUnplaced(nodes store.Topology) bool {
	live := LiveIDs(nodes)
	for _, p := range t.parts {
		p.finding.Do(p.findHolders)
		if slices.ContainsFunc(p.holders, func(id uint32) bool { return !live[id] }) {
			return true
		}
	}
	return false
}

func (p *part) findHolders() {
	var lately [store.IDSpace]uint32 // each id plus one, at its remainder
	add := func(id uint32) {
		if lately[id%store.IDSpace] != id+1 {
			lately[id%store.IDSpace] = id + 1
			p.holders = append(p.holders, id)
		}
	}
	for _, word := range p.nodes {
		add(word &^ listed)
	}
	for _, e := range p.entries {
		add(e.Node)
	}
}

// Has reports whether any unit has one of these marks.
func (t *Table) Has(marks ...store.Mark) bool {
	for _, e := range t.Listed() {
		if slices.Contains(marks, e.Mark) {
			return true
		}
	}
	return false
}

// LiveIDs returns the set of the live nodes' ids.
func LiveIDs(nodes store.Topology) map[uint32]bool {
	live := map[uint32]bool{}
	for _, n := range nodes.Live() {
		live[n.ID] = true
	}
	return live
}

// With returns the table after some changes. Of two to one unit, the later counts.
func (t *Table) With(changes []Change) *Table {
	var byPart [Parts][]Change
	for _, c := range changes {
		i, _ := t.locate(t.cut.GroupOf(c.Unit))
		byPart[i] = append(byPart[i], c)
	}
	next := *t
	for i, changes := range byPart {
		if len(changes) > 0 {
			next.parts[i] = t.changePart(t.parts[i], changes)
			next.overrides += next.parts[i].overrides() - t.parts[i].overrides()
		}
	}
	return &next
}

func (p *part) overrides() int {
	groups, _ := slices.BinarySearch(p.units, firstName)
	return len(p.units) - groups
}

func (t *Table) changePart(old *part, changes []Change) *part {
	slices.SortStableFunc(changes, func(a, b Change) int { return cmp.Compare(a.Unit, b.Unit) })
	p := &part{nodes: slices.Clone(old.nodes)}
	kept := 0 // of the old list
	for i, c := range changes {
		if i+1 < len(changes) && changes[i+1].Unit == c.Unit {
			continue
		}
		before, replaced := slices.BinarySearch(old.units, c.Unit)
		p.units = append(p.units, old.units[kept:before]...)
		p.entries = append(p.entries, old.entries[kept:before]...)
		kept = before
		if replaced {
			kept++
		}
		_, at := t.locate(t.cut.GroupOf(c.Unit))
		p.nodes[at] &^= listed
		if IsGroup(c.Unit) {
			p.nodes[at] = c.Entry.Node
		}
		if !c.Drop && (!IsGroup(c.Unit) || c.Entry.Mark != 0 || c.Entry.Pinned) {
			p.units = append(p.units, c.Unit)
			p.entries = append(p.entries, c.Entry)
		}
	}
	p.units = slices.Concat(p.units, old.units[kept:])
	p.entries = slices.Concat(p.entries, old.entries[kept:])
	for _, u := range p.units {
		_, at := t.locate(t.cut.GroupOf(u))
		p.nodes[at] |= listed
	}
	return p
}

// Renumbered returns the table for another topology, which has the same nodes under other ids. A node that it lacks becomes 0.
func (t *Table) Renumbered(from, to store.Topology) *Table {
	ids := map[uint32]uint32{}
	same := true
	for _, was := range from.Live() {
		if now, _ := to.Named(was.Name); now.Live() {
			ids[was.ID] = now.ID
		}
	}
	for id := range t.GroupCounts() {
		same = same && ids[id] == id
	}
	for _, e := range t.Listed() {
		same = same && e.Mark == 0 && ids[e.Node] == e.Node
	}
	if same {
		return t
	}
	next := *t
	for i, old := range t.parts {
		p := &part{nodes: make([]uint32, len(old.nodes)), units: old.units, entries: slices.Clone(old.entries)}
		for at, word := range old.nodes {
			p.nodes[at] = ids[word&^listed] | word&listed
		}
		for at, e := range p.entries {
			p.entries[at].Node = ids[e.Node]
			if e.Mark == store.Moving {
				p.entries[at].Arg += uint64(ids[e.Destination()]) - uint64(e.Destination())
			}
		}
		next.parts[i] = p
	}
	return &next
}
