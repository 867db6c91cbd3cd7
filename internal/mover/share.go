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
	loads := make([]node.Load, len(nodes))
	errs := l.visit(l.ctx, nodes, func(i int, c *node.Conn) (err error) {
		if c.RunID != nodes[i].RunID && nodes[i].Name != l.draining {
			return ErrDirty
		}
		loads[i], err = c.Load()
		return err
	})
	var shares []Share
	for i, n := range nodes {
		s := Share{Name: n.Name, Load: loads[i].Keys, node: n, weight: int64(n.Weight)}
		if l.Bytes {
			s.Load = loads[i].Bytes
		}
		if n.Name == l.draining {
			s.weight = 0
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

func (l *leveller) share(name string) *Share {
	if i := slices.IndexFunc(l.shares, func(s Share) bool { return s.Name == name }); i >= 0 {
		return &l.shares[i]
	}
	return &Share{}
}

// route returns the node furthest under its share, and how much should go there from the given one.
func (l *leveller) route(from store.Node) (to *Share, room int64) {
	for i := range l.shares {
		if s := &l.shares[i]; s.Name != from.Name && (to == nil || s.excess() < to.excess()) {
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
