package balance

import (
	"math"

	"github.com/cespare/xxhash/v2"

	"github.com/ideaproxy/ideaproxy/router"
)

const (
	// history is how many ticks of counts are kept to compare readings with.
	history = 32
	// never is a tick before any other.
	never = math.MinInt32
)

// A nodeKey is the hash of a node's name, by which proxies refer to it.
type nodeKey uint64

func keyOf(name string) nodeKey { return nodeKey(xxhash.Sum64String(name)) }

// A ledger is what one proxy knows of a pool's loads. Its time is counted in
// ticks, and passes only when advance is called.
type ledger struct {
	id  uint64 // tells this ledger's reports from its peers'
	now int64

	nodes  []nodeState // numbered as in router
	byID   map[uint32]int
	byKey  map[nodeKey]int
	router *router.Router

	// scale is how much load a placement of cost 1 is seen to bring.
	scale float64
	// total is the net cost placed by all proxies heard, unscaled.
	total     float64
	pastTotal [history]float64

	recent float64 // placements since the last tick
	rate   float64 // placements a tick, smoothed

	placements, rounds int64 // of the router, for metrics

	peers []*peer
	polls pollState
}

// A nodeState is what is known of one node. Its load is base + all.net().
type nodeState struct {
	Node
	key  nodeKey
	open bool

	mine  counter // by this proxy, unscaled
	since int64   // the tick of this proxy's first placement here

	all  scaledCounter          // by every proxy heard, scaled
	past [history]scaledCounter // all, at recent ticks

	base     float64 // the load that no count explains
	syncedAt int64   // the tick up to which base may include peers' placements
	drift    int     // the sign of the last poll's disagreement with the load
}

// A counter and a scaledCounter keep placements and undos apart so that both only
// rise: two samples then bound every value between them.
type (
	counter       struct{ placed, undone uint64 }
	scaledCounter struct{ placed, undone float64 }
)

func (t scaledCounter) net() float64 { return t.placed - t.undone }

func (a *nodeState) load() float64   { return max(0, a.base+a.all.net()) }
func (a *nodeState) weight() float64 { return float64(min(max(a.Weight, 1), math.MaxInt32)) }

func newLedger(id uint64, interval int64) *ledger {
	l := &ledger{id: id, scale: 1, polls: pollState{interval: interval, latest: never, refreshed: never}}
	l.setNodes(nil)
	return l
}

func (l *ledger) setNodes(nodes []Node) {
	old, oldIndex, oldRouter := l.nodes, l.byKey, l.router
	l.nodes = make([]nodeState, len(nodes))
	l.byID = make(map[uint32]int, len(nodes))
	l.byKey = make(map[nodeKey]int, len(nodes))
	weights := make([]float64, len(nodes))
	for i, n := range nodes {
		a := &l.nodes[i]
		*a = nodeState{key: keyOf(n.Name), syncedAt: never}
		if j, ok := oldIndex[a.key]; ok {
			*a = old[j]
		}
		a.Node = n
		l.byID[n.ID], l.byKey[a.key] = i, i
		weights[i] = a.weight()
	}

	r, err := router.New(weights, router.Options{})
	if err != nil {
		panic(err) // weights are clamped, so this takes over 16 million nodes
	}
	l.router = r
	for i := range l.nodes {
		r.SetDown(i, !l.nodes[i].open)
		if j, ok := oldIndex[l.nodes[i].key]; ok {
			r.SetLoad(i, oldRouter.Load(j))
		}
	}
	for _, p := range l.peers {
		p.renumber(l.nodes, oldIndex)
	}
}

func (l *ledger) setOpen(id uint32, open bool) {
	i, ok := l.byID[id]
	if !ok || l.nodes[i].open == open {
		return
	}
	a := &l.nodes[i]
	if open && len(l.peers) > 0 {
		// Every proxy opens it at about this time, and none may take on the
		// whole of its gap. It starts level, and steer shares the gap out.
		l.router.SetLoad(i, a.weight()*l.level(l.router.Load))
	}
	a.open = open
	l.router.SetDown(i, !open)
}

func (l *ledger) place(unit, cost uint64) (id uint32, ok bool) {
	p, ok := l.router.Place(unit, l.scale*float64(cost))
	if !ok {
		return 0, false
	}
	l.countOwn(p.Node, cost)
	l.placements++
	l.rounds += int64(p.Rounds)
	return l.nodes[p.Node].ID, true
}

// put counts a unit whose node was not the router's to choose.
func (l *ledger) put(id uint32, cost uint64) {
	if i, ok := l.byID[id]; ok {
		l.router.SetLoad(i, l.router.Load(i)+l.scale*float64(cost))
		l.countOwn(i, cost)
	}
}

func (l *ledger) countOwn(node int, cost uint64) {
	a := &l.nodes[node]
	if a.mine.placed == 0 {
		a.since = l.now
	}
	a.mine.placed += cost
	l.count(a, counter{placed: cost})
	l.recent++
}

func (l *ledger) undo(id uint32, cost uint64) {
	if i, ok := l.byID[id]; ok {
		l.router.Remove(i, l.scale*float64(cost))
		l.nodes[i].mine.undone += cost
		l.count(&l.nodes[i], counter{undone: cost})
	}
}

// count adds any proxy's placements and undos.
func (l *ledger) count(a *nodeState, c counter) {
	a.all.placed += l.scale * float64(c.placed)
	a.all.undone += l.scale * float64(c.undone)
	l.total += float64(c.placed) - float64(c.undone)
}

// advance moves on one tick, given the reports heard since the last.
func (l *ledger) advance(heard []report) {
	l.now++
	l.rate = (l.rate + l.recent) / 2
	l.recent = 0
	for _, r := range heard {
		l.merge(r)
	}
	l.forgetSilentPeers()

	for i := range l.nodes {
		l.nodes[i].past[slot(l.now)] = l.nodes[i].all
	}
	l.pastTotal[slot(l.now)] = l.total

	l.applyPoll()
	l.steer()
}

// slot is a tick's place in the history. Ticks before the first have slots
// too, which hold zero until they are reused.
func slot(tick int64) int { return int(tick & (history - 1)) }

// level returns the open nodes' load per unit of weight.
func (l *ledger) level(load func(node int) float64) float64 {
	var sum, weight float64
	for i := range l.nodes {
		if l.nodes[i].open {
			sum += load(i)
			weight += l.nodes[i].weight()
		}
	}
	return sum / max(weight, 1)
}

func (l *ledger) names() []string {
	names := make([]string, len(l.nodes))
	for i := range l.nodes {
		names[i] = l.nodes[i].Name
	}
	return names
}
