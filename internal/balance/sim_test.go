package balance

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const (
	msPerTick   = int(tick / time.Millisecond)
	simInterval = int64(defaultInterval / tick)
)

// A sim runs ledgers against model nodes and a model network, a millisecond
// at a time. Claims resolve after 1 ms, writes land 1 to 5 ms later, and the
// readings of one survey are up to 4 ms apart.
type sim struct {
	t      *testing.T
	rng    *rand.Rand
	ms     int
	events map[int][]func()

	nodes   []Node
	keys    []float64 // what each node really holds
	proxies []*simProxy
	claimed map[uint64]bool
	fresh   uint64 // the last unit that no other proxy writes
	surveys int

	gossip   bool
	loss     float64 // the share of reports lost
	maxDelay int     // of a report, in ms
	stall    int     // writes land no earlier than this
}

type simProxy struct {
	*ledger
	phase   int
	version int
	inbox   map[uint64]report // as in cluster: the newest from each sender
	newest  map[uint64]int
	surveys int
}

func newSim(t *testing.T, seed uint64, proxies, nodes int) *sim {
	t.Helper()
	s := &sim{
		t: t, rng: rand.New(rand.NewPCG(seed, 0)), fresh: seed << 40,
		events: map[int][]func(){}, claimed: map[uint64]bool{},
		gossip: true, maxDelay: 2,
	}
	s.addNodes(nodes)
	for range proxies {
		s.proxies = append(s.proxies, s.newProxy())
	}
	return s
}

// eachSeed runs a scenario on several seeds.
func eachSeed(t *testing.T, seeds uint64, scenario func(t *testing.T, seed uint64)) {
	t.Helper()
	for seed := range seeds {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) { scenario(t, seed) })
	}
}

func (s *sim) newProxy() *simProxy {
	p := &simProxy{
		ledger: newLedger(s.rng.Uint64(), simInterval), phase: s.rng.IntN(msPerTick),
		inbox: map[uint64]report{}, newest: map[uint64]int{},
	}
	s.configure(p)
	loads := readings{}
	for i, n := range s.nodes {
		loads[keyOf(n.Name)] = uint64(s.keys[i])
	}
	p.setLoads(loads, p.counts())
	return p
}

func (s *sim) configure(p *simProxy) {
	p.setNodes(s.nodes)
	for _, n := range s.nodes {
		p.setOpen(n.ID, true)
	}
}

// addNodes adds empty nodes. Each proxy learns of them within 20 ms.
func (s *sim) addNodes(n int) {
	for range n {
		id := len(s.nodes)
		s.nodes = append(s.nodes, Node{ID: uint32(id), Name: fmt.Sprint("n", id), Weight: 1})
		s.keys = append(s.keys, 0)
	}
	for _, p := range s.proxies {
		s.after(1+s.rng.IntN(20), func() { s.configure(p) })
	}
}

func (s *sim) after(ms int, f func()) { s.events[s.ms+ms] = append(s.events[s.ms+ms], f) }

// run lets ms pass, calling each, if any, every millisecond.
func (s *sim) run(ms int, each func()) {
	for range ms {
		s.ms++
		for _, f := range s.events[s.ms] {
			f()
		}
		delete(s.events, s.ms)
		for _, p := range s.proxies {
			if s.ms%msPerTick == p.phase {
				s.tick(p)
			}
		}
		if each != nil {
			each()
		}
	}
}

// tick does what one turn of Balancer.Run does.
func (s *sim) tick(p *simProxy) {
	var heard []report
	for _, q := range s.proxies {
		if r, ok := p.inbox[q.id]; ok {
			heard = append(heard, r)
		}
	}
	clear(p.inbox)
	p.advance(heard)
	if p.startPoll() {
		s.survey(p)
	}

	r, ok := decodeReport(p.report().encode())
	if !ok {
		s.t.Fatal("a ledger's own report is malformed")
	}
	p.version++
	version := p.version
	for _, q := range s.proxies {
		if q == p || !s.gossip || s.rng.Float64() < s.loss {
			continue
		}
		s.after(1+s.rng.IntN(s.maxDelay), func() {
			if version > q.newest[r.id] {
				q.inbox[r.id], q.newest[r.id] = r, version
			}
		})
	}
}

func (s *sim) survey(p *simProxy) {
	s.surveys++
	p.surveys++
	loads := readings{}
	for i, name := range p.names() {
		s.after(1+s.rng.IntN(5), func() { loads[keyOf(name)] = uint64(s.keys[i]) })
	}
	s.after(6, func() { p.finishPoll(loads, 1) })
}

// write has a proxy place and claim n units from first on. Only contested
// units can lose their claim.
func (s *sim) write(p *simProxy, first uint64, n int, contested bool) {
	ids := make([]uint32, n)
	for i := range ids {
		ids[i], _ = p.place(first+uint64(i), 1)
	}
	s.after(1, func() {
		won := make(map[uint32]float64)
		for i, id := range ids {
			unit := first + uint64(i)
			if contested && s.claimed[unit] {
				p.undo(id, 1)
				continue
			}
			if contested {
				s.claimed[unit] = true
			}
			won[id]++
		}
		for _, n := range s.nodes {
			if keys := won[n.ID]; keys > 0 {
				s.after(max(0, s.stall-s.ms)+1+s.rng.IntN(5), func() { s.keys[n.ID] += keys })
			}
		}
	})
}

// traffic returns a load for run: proxy i writes about perMs[i] new keys a
// millisecond, in batches of uneven size.
func (s *sim) traffic(perMs ...int) func() {
	return func() {
		for i, rate := range perMs {
			if s.ms >= s.stall && s.rng.IntN(2) == 0 {
				n := s.rng.IntN(4*rate + 1)
				s.write(s.proxies[i], s.fresh+1, n, false)
				s.fresh += uint64(n)
			}
		}
	}
}

// land waits for the writes in flight and no longer.
func (s *sim) land() { s.run(7, nil) }

func (s *sim) mean() float64 {
	var sum float64
	for _, k := range s.keys {
		sum += k
	}
	return sum / float64(len(s.keys))
}

func (s *sim) wantGap(limit float64) {
	s.t.Helper()
	s.land()
	gap := slices.Max(s.keys) - s.mean()
	s.t.Logf("gap %.1f at %.0f keys a node", gap, s.mean())
	if gap > limit {
		s.t.Errorf("gap %.1f, want at most %v", gap, limit)
	}
}
