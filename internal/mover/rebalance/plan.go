package rebalance

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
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
	full   bool // it had no room for a unit, or refused a write
}

func (s Share) excess() int64 { return s.Load - s.Target }

// plan says what should go where. It is arithmetic on the latest measurement, and asks no server.
type plan struct {
	shares   []Share
	draining string // the node to empty; none in a rebalance
	byBytes  bool   // loads are bytes, rather than keys
}

func (p *plan) isDrain() bool { return p.draining != "" }

// setTargets divides the load by weight. What rounding leaves over goes to
// the nodes that already hold it, which saves a move each. Those with
// the least to spare come first, so that one which is done stays done when the nodes are measured again.
func setTargets(shares []Share) {
	var total, weights int64
	for _, s := range shares {
		total += s.Load
		weights += s.weight
	}
	if weights == 0 {
		return
	}
	left := total
	var takers []*Share
	for i := range shares {
		s := &shares[i]
		high, low := bits.Mul64(uint64(total), uint64(s.weight)) // the product may need 128 bits
		target, _ := bits.Div64(high, low, uint64(weights))
		s.Target = int64(target)
		left -= s.Target
		if s.weight > 0 {
			takers = append(takers, s)
		}
	}
	slices.SortStableFunc(takers, func(a, b *Share) int {
		if a.excess() > 0 && b.excess() > 0 {
			return cmp.Compare(a.excess(), b.excess())
		}
		return cmp.Compare(b.excess(), a.excess())
	})
	for _, s := range takers[:left] {
		s.Target++
	}
}

// leaving returns the load that is to move, and its bytes by each source's mean.
func (p *plan) leaving() (load int64, bytes float64) {
	for _, s := range p.shares {
		if s.excess() > 0 && (!p.isDrain() || s.Name == p.draining) {
			load += s.excess()
			bytes += float64(s.bytes) * float64(s.excess()) / float64(s.Load)
		}
	}
	return load, bytes
}

// checkRoom fails if the nodes cannot hold what they are to be given.
func (p *plan) checkRoom() error {
	load, bytes := p.leaving()
	if !p.isDrain() {
		for _, s := range p.shares {
			if due := bytes * float64(-s.excess()) / float64(max(load, 1)); due > float64(s.room.Free) {
				return protocol.NoRoomError(s.node, s.room, int64(due))
			}
		}
		return nil
	}
	// A drain can send a full node's share to the others, so only the sum counts.
	others := slices.DeleteFunc(slices.Clone(p.shares), func(s Share) bool { return s.Name == p.draining })
	var free float64
	for _, s := range others {
		free += float64(s.room.Free)
	}
	if len(others) == 0 || bytes <= free {
		return nil
	}
	tightest := slices.MinFunc(others, func(a, b Share) int { return cmp.Compare(a.room.Free, b.room.Free) })
	return protocol.NoRoomError(tightest.node, tightest.room, int64(bytes-free)+tightest.room.Free)
}

// share returns an empty one for a node that takes no part.
func (p *plan) share(name string) *Share {
	if i := slices.IndexFunc(p.shares, func(s Share) bool { return s.Name == name }); i >= 0 {
		return &p.shares[i]
	}
	return &Share{}
}

// destination returns the node furthest under its share, and how much load should go there from the named one.
func (p *plan) destination(from string) (to *Share, quota int64) {
	for i := range p.shares {
		if s := &p.shares[i]; s.Name != from && !s.full && (to == nil || s.excess() < to.excess()) {
			to = s
		}
	}
	source := p.share(from)
	switch {
	case to == nil:
		return nil, 0
	case p.isDrain():
		return to, max(-to.excess(), 1)
	case p.byBytes && source.excess() <= source.Target/500: // a reading of memory is no more exact than that
		return to, 0
	}
	return to, min(source.excess(), -to.excess())
}

// nextBatch takes as many units as fit all three limits, and at least one.
// The exception is that a rebalance passes over a unit which alone exceeds the quota.
func (p *plan) nextBatch(units []keyspace.Unit, quota, maxBytes int64, maxKeys int) (batch, rest []keyspace.Unit) {
	var load, bytes int64
	var keys int
	for i, u := range units {
		load += p.loadOf(u)
		bytes += u.Bytes
		keys += max(len(u.Keys), 1)
		switch {
		case i == 0 && load > quota && !p.isDrain():
			return nil, units[1:]
		case i > 0 && (load > quota || bytes > maxBytes || keys > maxKeys):
			return units[:i], units[i:]
		}
	}
	return units, nil
}

func (p *plan) loadOf(u keyspace.Unit) int64 {
	if p.byBytes {
		return u.Bytes
	}
	return int64(len(u.Keys))
}

// transfer corrects the measurement for a unit that has moved.
func (p *plan) transfer(u keyspace.Unit, from, to *Share) {
	from.Load -= p.loadOf(u)
	to.Load += p.loadOf(u)
	if to.room.Free != node.Unlimited {
		to.room.Free -= u.Bytes
	}
}
