package group

import "github.com/ideaproxy/ideaproxy/store"

// Peek returns the units' entries as [store.Store.Peek] would: an unmarked one that names no live node is absent.
func (t *Table) Peek(units []store.Unit, nodes store.Topology) []store.Entry {
	live := LiveIDs(nodes)
	entries := make([]store.Entry, len(units))
	for i, u := range units {
		if e := t.Entry(u); e.Mark != 0 || live[e.Node] {
			entries[i] = e
		}
	}
	return entries
}

// Swap answers swaps as the directory would, and returns the changes that they make.
//
// A swap of a name gives it an override, and drops one that says no more than its group's entry. A recovery finds
// a marked group's keys by which names lack an override. So while a group is being moved, it loses none.
func (t *Table) Swap(swaps []store.Swap, nodes store.Topology) (changes []Change) {
	units := make([]store.Unit, len(swaps))
	for i, swap := range swaps {
		units[i] = swap.Unit
	}
	for i, found := range t.Peek(units, nodes) {
		swap := &swaps[i]
		swap.Done = swap.Old == found || swap.Old == t.Entry(swap.Unit)
		if !swap.Done {
			swap.Found = found
			continue
		}
		home := t.Home(swap.Unit)
		redundant := !IsGroup(swap.Unit) && home.Mark == 0 && home.Node != 0 && swap.New == store.Entry{Node: home.Node}
		changes = append(changes, Change{Unit: swap.Unit, Entry: swap.New, Drop: redundant})
	}
	return changes
}
