package pool

import (
	"slices"

	"github.com/ideaproxy/ideaproxy/store"
)

// Member is one of several units that a command needs on one node.
type Member struct {
	Unit  store.Unit
	Plain bool
}

// Together asks for the entries of some units. Those that are absent are
// claimed beside the others, which spares a gather.
func (b *Batch) Together(members []Member, size int) {
	start := len(b.members)
	for _, m := range members {
		b.Claim(m.Unit, size/len(members))
		b.members = append(b.members, member{b.add(m.Unit), m.Plain})
	}
	b.groups = append(b.groups, b.members[start:])
}

type member struct {
	query int
	plain bool
}

// claimTogether claims what the groups lack, now that the rest is known.
func (p *Pool) claimTogether(b *Batch) error {
	v := p.View()
	var claims []store.Query
	var at []int
	for _, group := range b.groups {
		beside := b.anchor(group)
		if i := slices.IndexFunc(v.Nodes, func(n *Node) bool { return n.ID == beside }); i < 0 || !v.Nodes[i].Open() {
			beside = 0
		}
		for _, m := range group {
			q := &b.queries[m.query]
			if q.Entry.Node != 0 || q.Claim != 0 {
				continue
			}
			if beside == 0 {
				beside, _ = p.balancer.Place(uint64(q.Unit), b.sizes[m.query])
			} else {
				p.balancer.Put(beside, b.sizes[m.query])
			}
			q.Claim = beside
			claims, at = append(claims, *q), append(at, m.query)
		}
	}
	if len(claims) == 0 {
		return nil
	}
	_, err := p.ask(b.store, claims)
	for i, q := range claims {
		b.queries[at[i]] = q
	}
	return err
}

// anchor returns the node that a gather would most likely choose, or 0: that
// of a unit that cannot be gathered, or else of the first that has one.
func (b *Batch) anchor(group []member) (id uint32) {
	for _, m := range group {
		q := b.queries[m.query]
		at := max(q.Entry.Node, q.Claim)
		if at != 0 && !m.plain {
			return at
		}
		if id == 0 {
			id = at
		}
	}
	return id
}
