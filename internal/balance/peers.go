package balance

import (
	"math"
	"slices"
)

const (
	maxPeers = 255
	// forgetAfter is how many ticks a peer may stay silent.
	forgetAfter = 30
	// gossipDelay is how many ticks a peer's placement normally takes to be
	// counted here: one until it reports, and one until the report is read.
	gossipDelay = 2
	// clockSlip is how many ticks a peer's clock may lose from one report to the
	// next before the loss is taken for delay in the network.
	clockSlip = 1.0 / 8
	// maxLateness bounds that delay, since a peer that was paused lost more.
	maxLateness = 4
)

// A peer is another proxy of the pool, as it last reported.
type peer struct {
	id     uint64
	heard  int64   // when its last report arrived
	asOf   int64   // when it would have, had the network been at its quickest
	offset float64 // the least recent difference between our ticks and its
	rate   float64
	poll   uint64     // the number of its last poll
	nodes  []peerNode // numbered as ledger.nodes
}

type peerNode struct {
	known bool
	count counter
	part  float64 // of the node's gap, that the peer is working off
}

// renumber follows a change in the list of nodes.
func (p *peer) renumber(nodes []nodeState, oldIndex map[nodeKey]int) {
	old := p.nodes
	p.nodes = make([]peerNode, len(nodes))
	for i := range nodes {
		if j, ok := oldIndex[nodes[i].key]; ok {
			p.nodes[i] = old[j]
		}
	}
}

func (l *ledger) report() report {
	r := report{id: l.id, tick: uint64(l.now), rate: l.rate, entries: make([]entry, min(len(l.nodes), maxEntries))}
	own := l.polls.own
	if own != nil && l.now-own.start < history {
		r.poll = l.polls.taken
		r.pollAge = uint64(l.now - own.start)
		r.pollTook = uint64(own.took)
	}
	for i := range r.entries {
		a, e := &l.nodes[i], &r.entries[i]
		*e = entry{
			node:    a.key,
			count:   a.mine,
			age:     uint64(l.now - a.since),
			load:    l.router.Load(i),
			average: l.router.Estimate(i),
		}
		if r.poll != 0 {
			e.reading, e.read = own.loads[a.key]
		}
	}
	return r
}

// merge takes in a report that is newer than any other from its sender.
func (l *ledger) merge(r report) {
	p := l.peer(r.id)
	if p == nil {
		return
	}
	offset := float64(l.now) - float64(r.tick)
	p.offset = min(max(p.offset+clockSlip, offset-maxLateness), offset)
	p.heard = l.now
	p.asOf = l.now - int64(offset-p.offset)
	p.rate = r.rate
	for _, e := range r.entries {
		i, ok := l.byKey[e.node]
		if !ok {
			continue
		}
		a, last := &l.nodes[i], p.nodes[i]
		// A counter seen for the first time is added whole, unless it is old enough
		// to be in a reading already. One that fell was restarted, and is skipped.
		news := last.known || p.asOf-int64(e.age)+gossipDelay >= a.syncedAt
		if news && e.count.placed >= last.count.placed && e.count.undone >= last.count.undone {
			l.count(a, counter{e.count.placed - last.count.placed, e.count.undone - last.count.undone})
		}
		p.nodes[i] = peerNode{known: true, count: e.count, part: e.load - e.average}
	}
	if r.poll > p.poll {
		p.poll = r.poll
		l.mergePoll(r, p.asOf)
	}
}

// peer finds or adds a peer. It returns nil if there are too many.
func (l *ledger) peer(id uint64) *peer {
	if i := slices.IndexFunc(l.peers, func(p *peer) bool { return p.id == id }); i >= 0 {
		return l.peers[i]
	}
	if len(l.peers) == maxPeers {
		return nil
	}
	p := &peer{id: id, offset: math.Inf(1), nodes: make([]peerNode, len(l.nodes))}
	l.peers = append(l.peers, p)
	return p
}

func (l *ledger) forgetSilentPeers() {
	n := len(l.peers)
	l.peers = slices.DeleteFunc(l.peers, func(p *peer) bool { return l.now-p.heard > forgetAfter })
	if len(l.peers) < n {
		// If one comes back, its counters must not be added a second time.
		for i := range l.nodes {
			l.nodes[i].syncedAt = l.now
		}
	}
}
