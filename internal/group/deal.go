package group

import (
	"cmp"
	"slices"

	"github.com/ideaproxy/ideaproxy/router"
	"github.com/ideaproxy/ideaproxy/store"
)

// Deal gives groups to some nodes by the IDEA rule, with the groups that each has as its load.
// The same table and nodes always get the same deal. With no nodes it is empty.
func (t *Table) Deal(groups []store.Unit, nodes store.Topology) []Change {
	nodes = slices.SortedFunc(slices.Values(nodes), func(a, b store.Node) int { return cmp.Compare(a.Name, b.Name) })
	weights := make([]float64, len(nodes))
	for i, n := range nodes {
		weights[i] = float64(max(n.Weight, 1))
	}
	rule, err := router.New(weights, router.Options{})
	if err != nil || len(nodes) == 0 {
		return nil
	}
	counts := t.GroupCounts()
	for i, n := range nodes {
		rule.SetLoad(i, float64(counts[n.ID]))
	}
	changes := make([]Change, len(groups))
	for i, g := range groups {
		placed, _ := rule.Place(uint64(g), 1)
		changes[i] = Change{Unit: g, Entry: store.Entry{Node: nodes[placed.Node].ID}}
	}
	return changes
}

// GroupsOff returns the groups without a mark that are on none of the live nodes.
func (t *Table) GroupsOff(nodes store.Topology) (groups []store.Unit) {
	live := LiveIDs(nodes)
	for g := range store.Unit(t.cut.Groups()) {
		if e := t.Entry(g); e.Mark == 0 && (e.Node == 0 || !live[e.Node]) {
			groups = append(groups, g)
		}
	}
	return groups
}

// OnRing returns the table that puts every key where the ring of a cut does. ids has the node of each of the ring's servers.
func OnRing(cut *Cut, ids []uint32) *Table {
	t := New(cut)
	for server, id := range ids {
		for g := cut.starts[server]; g < cut.starts[server+1]; g++ {
			i, at := t.locate(store.Unit(g))
			t.parts[i].nodes[at] = id
		}
	}
	return t
}
