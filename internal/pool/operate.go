package pool

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// Operate runs an operator's job with the pool's mover, and returns once this proxy knows its outcome.
func (p *Pool) Operate(job func(*mover.Mover) error) error {
	if p.stateless() {
		return errNoDirectory
	}
	if err := p.sync(); err != nil {
		return err
	}
	if v := p.View(); v.built && p.doubt(v.Generation) != nil {
		if err := p.vet(); err != nil && !errors.Is(err, errUndecided) { // the job may be to drop the silent node
			return err
		}
	}
	if err := job(p.View().mover); err != nil {
		return err
	}
	if err := p.sync(); err != nil {
		return err
	}
	p.balancer.Refresh(p.ctx)
	return nil
}

// Status is a pool as an operator sees it.
type Status struct {
	Pool    string `json:"pool"`
	Ready   bool   `json:"ready"`
	Problem string `json:"problem,omitempty"`
	// Distribution is "idea", one of twemproxy's, or "adopting from" one.
	Distribution string `json:"distribution"`
	Balance      string `json:"balance"` // "keys" or "bytes"
	// Gap is how far the fullest active node is over its share, in the measure of Balance.
	Gap        float64       `json:"gap"`
	Entries    int64         `json:"entries"`
	CacheKeys  int           `json:"cache_keys"`
	CacheBytes int           `json:"cache_bytes"`
	Proxies    []string      `json:"proxies"`
	Nodes      []NodeStatus  `json:"nodes"`
	Moving     *mover.Moving `json:"moving,omitempty"`
}

// NodeStatus is one node of a Status.
type NodeStatus struct {
	Name   string `json:"name"`
	Addr   string `json:"addr"`
	Weight int    `json:"weight"`
	State  string `json:"state"` // active, draining, dirty, down or ejected
	Keys   int64  `json:"keys"`
	Bytes  int64  `json:"bytes"`
	Error  string `json:"error,omitempty"`
}

// Status reads the directory and every node now.
func (p *Pool) Status(ctx context.Context) Status {
	s := Status{Pool: p.Config.Name, Balance: "keys", Proxies: []string{}}
	if !p.stateless() && p.sync() == nil {
		proxies, _ := p.View().store.Proxies(ctx)
		for _, proxy := range proxies {
			s.Proxies = append(s.Proxies, proxy.Name)
		}
		slices.Sort(s.Proxies)
		s.Moving = p.moving(ctx)
	}
	err := p.Problem()
	if s.Ready = err == nil; !s.Ready {
		s.Problem = err.Error()
	}
	v := p.View()
	s.Distribution = v.distribution()
	p.caching.Lock()
	s.Entries, s.CacheKeys, s.CacheBytes = v.entries, v.cache.count, v.cache.bytes()
	p.caching.Unlock()

	nodes := slices.DeleteFunc(slices.Clone(v.topology), func(n store.Node) bool { return n.State == store.Retired })
	s.Nodes = make([]NodeStatus, len(nodes))
	var reading sync.WaitGroup
	for i, n := range nodes {
		s.Nodes[i] = NodeStatus{Name: n.Name, Addr: n.Addr, Weight: n.Weight, State: string(n.State)}
		if n.Live() {
			reading.Go(func() { s.Nodes[i].read(ctx, v.named[n.Name]) })
		}
	}
	reading.Wait()
	if p.Config.BalanceBytes {
		s.Balance = "bytes"
	}
	s.Gap = gap(s.Nodes, p.Config.BalanceBytes)
	return s
}

func (s *NodeStatus) read(ctx context.Context, n *Node) {
	load, err := n.Link.Load(ctx)
	s.Keys, s.Bytes = load.Keys, load.Bytes
	if caveat := n.Link.caveat.Load(); caveat != nil {
		s.Error = (*caveat).Error()
	}
	if refusal := n.Link.seal.Load().refusal; refusal != nil {
		s.Error = refusal.Error()
	}
	if err != nil {
		s.State, s.Error = "down", err.Error()
	} else if n.State == store.Active && !n.Clean() {
		s.State = "dirty"
	}
}

func gap(nodes []NodeStatus, bytes bool) (worst float64) {
	load := func(n NodeStatus) float64 {
		if bytes {
			return float64(n.Bytes)
		}
		return float64(n.Keys)
	}
	nodes = slices.DeleteFunc(slices.Clone(nodes), func(n NodeStatus) bool { return n.State != string(store.Active) })
	var total, weights float64
	for _, n := range nodes {
		total, weights = total+load(n), weights+float64(n.Weight)
	}
	for _, n := range nodes {
		worst = max(worst, load(n)-total*float64(n.Weight)/weights)
	}
	return worst
}

// History is what has happened to a node while this pool has run.
type History struct {
	Name      string
	Ejections int64
	EjectedAt time.Time
}

// Histories returns one for each node that is not retired.
func (p *Pool) Histories() (all []History) {
	p.caching.Lock()
	defer p.caching.Unlock()
	for _, n := range p.View().topology {
		if h := p.histories[n.Name]; n.State != store.Retired {
			all = append(all, History{n.Name, h.Ejections, h.EjectedAt})
		}
	}
	return all
}

func (p *Pool) noteEjections(old, v *View) {
	for _, n := range v.topology {
		if was := old.named[n.Name]; n.State == store.Ejected && was != nil && was.Live() {
			p.histories[n.Name] = History{n.Name, p.histories[n.Name].Ejections + 1, time.Now()}
		}
	}
}

// Location is where a key's unit lives.
type Location struct {
	Key   string `json:"key"`   // as printable.Key gives it
	State string `json:"state"` // absent, placed, moving or conflict
	Node  string `json:"node,omitempty"`
	Addr  string `json:"addr,omitempty"`
}

// Locate reads a key's entry from the directory. An entry outlives its key until the next sweep.
func (p *Pool) Locate(ctx context.Context, key string) (Location, error) {
	if err := p.sync(); err != nil {
		return Location{}, err
	}
	v := p.View()
	if !v.Ready {
		return Location{}, store.ErrRebuilding
	}
	if v.Ring != nil {
		n, _ := v.topology.ByID(v.Ring.Locate([]byte(key)))
		return Location{Key: printable.Key(key), State: "placed", Node: n.Name, Addr: n.Addr}, nil
	}
	u, _ := p.Naming.Unit([]byte(key))
	entries, err := v.store.Peek(ctx, []store.Unit{u})
	if err != nil {
		return Location{}, directoryError(err)
	}
	n, placed := v.topology.ByID(entries[0].Node)
	at := Location{Key: printable.Key(key), State: "absent", Node: n.Name, Addr: n.Addr}
	switch {
	case entries[0].Mark == store.Moving:
		at.State = "moving"
	case entries[0].Mark == store.Conflicted:
		at.State = "conflict"
	case placed:
		at.State = "placed"
	}
	return at, nil
}
