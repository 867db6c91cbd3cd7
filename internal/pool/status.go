package pool

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// Status is a pool as an operator sees it.
type Status struct {
	Pool    string `json:"pool"`
	State   State  `json:"state"`
	Ready   bool   `json:"ready"`             // the state is not Down
	Problem string `json:"problem,omitempty"` // why the state is not Serving
	// Distribution is "idea", one of twemproxy's, or "adopting from" one.
	Distribution string `json:"distribution"`
	Kind         Kind   `json:"kind,omitempty"`      // unknown until the pool is ready
	UnitBits     int    `json:"unit_bits,omitempty"` // in force, which after a regroup may not be the config's
	Balance      string `json:"balance"`             // "keys" or "bytes"
	// Gap is how far the fullest active node is over its share, in the measure of Balance.
	Gap        float64       `json:"gap"`
	Entries    int64         `json:"entries"`
	Groups     *Groups       `json:"groups,omitempty"`
	CacheKeys  int           `json:"cache_keys"`
	CacheBytes int           `json:"cache_bytes"`
	Proxies    []string      `json:"proxies"`
	Nodes      []NodeStatus  `json:"nodes"`
	Moving     *mover.Moving `json:"moving,omitempty"`
	Rebuild    *Rebuild      `json:"rebuild,omitempty"`
}

// Kind says how a pool knows the node of a key.
type Kind string

// The kinds.
const (
	PerKey  Kind = "per-key"  // by an entry for each key or tag
	Grouped Kind = "grouped"  // by a table of groups and overrides
	PerUnit Kind = "per-unit" // by entries that keys share: unit_bits is under 64, and there is no table
	OnRing  Kind = "ring"     // by one of twemproxy's distributions, also while that is being adopted
)

// kind returns the pool's kind and its unit_bits.
func (v *View) kind() (Kind, int) {
	switch {
	case v.Ring != nil:
		return OnRing, 0
	case v.Table != nil:
		return Grouped, v.Table.Cut().Bits()
	case !v.Ready: // the config does not say whether the pool has been regrouped
		return "", 0
	case v.naming.Bits == 64:
		return PerKey, 64
	}
	return PerUnit, v.naming.Bits
}

// MaxOverrides returns the limit on a grouped pool's overrides.
func (p *Pool) MaxOverrides() int { return cmp.Or(p.Config.MaxOverrides, mover.DefaultMaxOverrides) }

// Groups is the table of a grouped pool, or the plan of one that is being regrouped.
type Groups struct {
	Bits         int  `json:"bits"`
	Planned      bool `json:"planned,omitempty"` // a regroup has begun, and not ended
	Overrides    int  `json:"overrides"`
	MaxOverrides int  `json:"max_overrides"`
}

func (s *Status) addGroups(v *View, maxOverrides int) {
	table := cmp.Or(v.Table, v.stored.Table)
	if table == nil {
		return
	}
	s.Groups = &Groups{table.Cut().Bits(), v.Table == nil, table.Overrides(), maxOverrides}
	counts := table.GroupCounts()
	for i := range s.Nodes {
		if n := v.named[s.Nodes[i].Name]; n != nil {
			s.Nodes[i].Groups = counts[n.ID]
		}
	}
}

// Rebuild is the progress of a rebuild that the pool is served through.
type Rebuild struct {
	Scanned int64    `json:"scanned"` // keys; both counts are 0 while no node is being scanned
	Keys    int64    `json:"keys"`
	Missing []string `json:"missing"` // the nodes that it has yet to reach
}

// addRebuild tells a rebuild's progress from a move's, since both are reported alike.
func (s *Status) addRebuild(v *View) {
	scan := mover.Moving{}
	if s.Moving != nil && s.Moving.Job == mover.RebuildJob {
		scan, s.Moving = *s.Moving, nil
	}
	if v.Filling {
		s.Rebuild = &Rebuild{Scanned: scan.Done, Keys: scan.Total, Missing: []string{}}
		for _, n := range v.topology.AtStage(store.Missing) {
			s.Rebuild.Missing = append(s.Rebuild.Missing, n.Name)
		}
	}
}

// Status reads the directory and every node now.
func (p *Pool) Status(ctx context.Context) Status {
	s := Status{Pool: p.Config.Name, Balance: "keys", Proxies: []string{}}
	if !p.IsRing() && p.tracker.trouble() == nil && p.Sync() == nil && p.View().Store != nil { // a directory that hangs must not hold up the news of it
		proxies, _ := p.View().Store.Proxies(ctx)
		for _, proxy := range proxies {
			s.Proxies = append(s.Proxies, proxy.Name)
		}
		slices.Sort(s.Proxies)
		s.Moving = p.readProgress(ctx)
	}
	state, err := p.Health()
	s.State, s.Ready = state, state != Down
	if err != nil {
		s.Problem = err.Error()
	}
	v := p.View()
	s.addRebuild(v)
	s.Distribution = v.distribution()
	s.Kind, s.UnitBits = v.kind()
	s.Entries = v.Entries
	p.views.caching.Lock()
	s.CacheKeys, s.CacheBytes = v.cache.Len(), v.cache.Bytes()
	p.views.caching.Unlock()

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
	s.addGroups(v, p.MaxOverrides())
	if p.Config.BalanceBytes {
		s.Balance = "bytes"
	}
	s.Gap = gap(s.Nodes, p.Config.BalanceBytes)
	return s
}

// Location is where a key's unit lives.
type Location struct {
	Key   string `json:"key"`   // as printable.Key gives it
	State string `json:"state"` // absent, placed, moving or conflict
	Node  string `json:"node,omitempty"`
	Addr  string `json:"addr,omitempty"`
	// Home is the node of the key's group, if an override places the key.
	Home string `json:"home,omitempty"`
}

// Locate reads a key's entry, and not the key. An entry outlives its key until the next sweep, and a group always has a node.
func (p *Pool) Locate(ctx context.Context, key string) (Location, error) {
	if v := p.View(); !p.Offline(v) {
		if err := p.Sync(); err != nil && v.Table == nil {
			return Location{}, err
		}
	}
	v := p.View()
	if !v.Ready {
		return Location{}, store.ErrRebuilding
	}
	if v.Ring != nil {
		n, _ := v.topology.ByID(v.Ring.Locate([]byte(key)))
		return Location{Key: printable.Key(key), State: "placed", Node: n.Name, Addr: n.Addr}, nil
	}
	u, _ := v.Unit([]byte(key))
	e, err := v.entryOf(ctx, u)
	if err != nil {
		return Location{}, err
	}
	n, placed := v.topology.ByID(e.Node)
	at := Location{Key: printable.Key(key), State: "absent", Node: n.Name, Addr: n.Addr}
	switch {
	case e.Mark == store.Moving:
		at.State = "moving"
	case e.Mark == store.Conflicted:
		at.State = "conflict"
	case placed:
		at.State = "placed"
	}
	if v.Table != nil && v.Table.Overridden(u) {
		home, _ := v.topology.ByID(v.Table.Home(u).Node)
		at.Home = home.Name
	}
	return at, nil
}

// entryOf fails if a rebuild has yet to find the unit.
func (v *View) entryOf(ctx context.Context, u store.Unit) (store.Entry, error) {
	if v.Table != nil {
		if e := v.Table.Entry(u); e.Mark != store.Unmerged && (e.Mark != 0 || v.has(e.Node)) {
			return e, nil
		}
		return store.Entry{}, store.ErrRebuilding
	}
	entries, err := v.Store.Peek(ctx, []store.Unit{u})
	if err != nil {
		return store.Entry{}, DirectoryError(err)
	}
	if v.Filling && !v.believes(entries[0]) {
		return store.Entry{}, store.ErrRebuilding
	}
	return entries[0], nil
}

const (
	reportEvery = 200 * time.Millisecond
	reportLasts = 10 * time.Second // after its proxy dies
)

// progress keeps the latest report of a job that moves keys in the directory, for every proxy's status.
type progress struct {
	*settings
	reported atomic.Int64 // when, in Unix nanoseconds
}

func progressKey(pool string) string { return store.KeyPrefix + pool + "}:moving" }

func (p *progress) Report(m mover.Moving) {
	if now := time.Now().UnixNano(); now-p.reported.Load() >= int64(reportEvery) {
		p.reported.Store(now)
		ctx, cancel := p.DirectoryTimeout()
		defer cancel()
		text, _ := json.Marshal(m) // strings and integers cannot fail
		p.directory.Set(ctx, progressKey(p.Config.Name), text, reportLasts)
	}
}

func (p *progress) Clear() {
	if p.reported.Swap(0) != 0 {
		ctx, cancel := p.DirectoryTimeout()
		defer cancel()
		p.directory.Del(ctx, progressKey(p.Config.Name))
	}
}

// readProgress returns the latest report of any proxy, or nil.
func (p *Pool) readProgress(ctx context.Context) *mover.Moving {
	var m mover.Moving
	if text, err := p.directory.Get(ctx, progressKey(p.Config.Name)).Bytes(); err != nil || json.Unmarshal(text, &m) != nil {
		return nil
	}
	return &m
}
