package mover

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// Share is what a node holds beside what its weight entitles it to.
type Share struct {
	Name   string `json:"name"`
	Load   int64  `json:"load"`
	Target int64  `json:"target"`

	node   store.Node
	weight int64 // 0 for the node being drained
	bytes  int64 // of its data
	room   node.Room
	full   bool // it had no room for a unit
}

func (s Share) excess() int64 { return s.Load - s.Target }

// measure reads the loads of the nodes that take part. Those that are down,
// dirty or draining in another job are left out, and reported.
func (l *leveller) measure() error {
	nodes, err := l.topology(l.ctx)
	if err != nil {
		return err
	}
	nodes = slices.DeleteFunc(nodes, func(n store.Node) bool {
		return n.State != store.Active && (n.State != store.Draining || n.Name != l.draining)
	})
	loads, rooms := make([]node.Load, len(nodes)), make([]node.Room, len(nodes))
	errs := l.visit(l.ctx, nodes, func(i int, c *node.Conn) (err error) {
		if c.RunID != nodes[i].RunID && nodes[i].Name != l.draining {
			return ErrDirty
		}
		if loads[i], err = c.Load(); err == nil {
			rooms[i], err = c.Room()
		}
		return err
	})
	var shares []Share
	for i, n := range nodes {
		s := Share{Name: n.Name, Load: loads[i].Keys, node: n, weight: int64(n.Weight), bytes: loads[i].Bytes, room: rooms[i]}
		if l.Bytes {
			s.Load = loads[i].Bytes
		}
		if n.Name == l.draining {
			s.weight = 0
		}
		if l.Evict && s.room.Evicts() {
			s.room.Free = node.Unlimited
		}
		switch {
		case errs[i] == nil:
			shares = append(shares, s)
		case n.Name == l.draining:
			return fmt.Errorf("%w; if it is gone for good, drop it and its keys with --force", errs[i])
		case !slices.ContainsFunc(l.report.List, func(f Finding) bool { return f.Kind == Unavailable && f.Node == n.Name }):
			l.report.add(Finding{Kind: Unavailable, Node: n.Name, Detail: errs[i].Error()})
		}
	}
	setTargets(shares)
	l.shares, l.measured = shares, time.Now()
	return nil
}

// setTargets divides the load by weight. What rounding leaves over goes to
// the nodes that already hold it, which saves a move each.
func setTargets(shares []Share) {
	var total, weights int64
	for _, s := range shares {
		total, weights = total+s.Load, weights+s.weight
	}
	if weights == 0 {
		return
	}
	left := total
	var takers []*Share
	for i := range shares {
		s := &shares[i]
		high, low := bits.Mul64(uint64(total), uint64(s.weight))
		target, _ := bits.Div64(high, low, uint64(weights))
		s.Target = int64(target)
		if left -= s.Target; s.weight > 0 {
			takers = append(takers, s)
		}
	}
	slices.SortStableFunc(takers, func(a, b *Share) int { return cmp.Compare(b.excess(), a.excess()) })
	for _, s := range takers[:left] {
		s.Target++
	}
}

// checkPlan fails if the nodes cannot hold what they are to be given, by the mean size of what is to leave.
// A drain can send one node's share to the others.
func (l *leveller) checkPlan() error {
	var leaving, load, free float64
	var tightest *Share
	for i, s := range l.shares {
		if s.excess() > 0 && (l.draining == "" || s.Name == l.draining) {
			leaving += float64(s.bytes) * float64(s.excess()) / float64(s.Load)
			load += float64(s.excess())
		} else if s.Name != l.draining && (tightest == nil || s.room.Free < tightest.room.Free) {
			tightest = &l.shares[i]
		}
		if s.Name != l.draining {
			free += float64(s.room.Free)
		}
	}
	if l.draining != "" {
		if tightest != nil && leaving > free {
			return noRoom(tightest.node, tightest.room, int64(leaving-free)+tightest.room.Free)
		}
		return nil
	}
	for _, s := range l.shares {
		if due := leaving * float64(-s.excess()) / max(load, 1); due > float64(s.room.Free) {
			return noRoom(s.node, s.room, int64(due))
		}
	}
	return nil
}

func (l *leveller) share(name string) *Share {
	if i := slices.IndexFunc(l.shares, func(s Share) bool { return s.Name == name }); i >= 0 {
		return &l.shares[i]
	}
	return &Share{}
}

// route returns the node furthest under its share, and how much should go there from the given one.
func (l *leveller) route(from store.Node) (to *Share, room int64) {
	for i := range l.shares {
		if s := &l.shares[i]; s.Name != from.Name && !s.full && (to == nil || s.excess() < to.excess()) {
			to = s
		}
	}
	if to == nil {
		return nil, 0
	}
	if l.draining != "" {
		return to, max(-to.excess(), 1)
	}
	source := l.share(from.Name)
	if l.Bytes && source.excess() <= source.Target/500 { // a reading of memory is no finer
		return to, 0
	}
	return to, min(source.excess(), -to.excess())
}
