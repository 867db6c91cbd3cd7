package pool

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool/cache"
	"github.com/ideaproxy/ideaproxy/store"
)

// recentChanges is how far back a late answer from the directory can still be judged.
const recentChanges = 32

// View is the pool as of one position in the directory's log. Only its cache changes.
type View struct {
	*Layout
	grouping
	Seq     uint64
	Ready   bool   // built, believed, and has the config's servers
	Filling bool   // it is served while a rebuild fills the directory, so a unit with no entry must be looked for on the nodes
	Entries int64  // in the directory; in a grouped pool, its overrides
	Epoch   uint64 // of moves, as a SCAN cursor holds it

	built         bool  // the directory can be served from
	storedEntries int64 // in its buckets, which a table leaves to be purged
	format        store.Format
	unattended    bool // a move or a rebuild has been left without a mover
	cache         *entryCache
	former        *formerCache  // nil unless a rebuild replaces a generation that this proxy served
	recent        []*Change     // oldest first, ending at Seq
	over          chan struct{} // closed when another view replaces this one
}

// Complete reports whether the view is ready, and every key has an entry.
func (v *View) Complete() bool { return v.Ready && !v.Filling && !v.Detached() }

// Searches reports whether a unit with no entry is looked for on the nodes. An adoption's ring, or a table, places it instead.
func (v *View) Searches() bool { return v.Filling && v.Ring == nil && v.Table == nil }

// AwaitsGroups reports whether a rebuild has yet to find some tags or other groups, so that no new one may be placed.
func (v *View) AwaitsGroups() bool {
	return v.Searches() && slices.ContainsFunc(v.Nodes, func(n *Node) bool { return !n.Rebuild.Groups })
}

// MayMerge reports whether a rebuild may yet move keys, unknown to a scan of the nodes.
func (v *View) MayMerge() bool { return v.Filling && v.Ring == nil && v.topology.HasDuplicates() }

// missing reports whether a rebuild has yet to take a node over.
func (v *View) missing(n *Node) bool {
	return !v.built || v.Filling && n.Rebuild.Stage == store.Missing
}

// Layout is the part of a view that changes only with the topology.
type Layout struct {
	Generation string
	Nodes      []*Node // the live ones
	// Ring places the keys of a pool that has no directory, or has not been
	// adopted yet. With Recording it places only those that have no entry.
	Ring      *mover.Ring
	Recording bool
	// Both are nil on a ring, and until the directory has first answered.
	Store *store.Store
	Mover *mover.Mover

	naming, names store.Naming // the config's, and the same at 64 bits
	topology      store.Topology
	unproven      []uint32 // during a rebuild, the nodes whose entries are not believed by themselves
	named         map[string]*Node
	ids           [store.IDSpace]uint32 // of the live nodes, each at its remainder
}

// NodeAt returns the live node whose id has this remainder by store.IDSpace, or nil.
func (l *Layout) NodeAt(remainder uint64) *Node {
	if l.ids[remainder] == 0 {
		return nil
	}
	if n, live := l.topology.ByID(l.ids[remainder]); live {
		return l.named[n.Name]
	}
	return nil
}

func (l *Layout) has(id uint32) bool { return id != 0 && l.ids[id%store.IDSpace] == id }

// Cached returns a unit's node id modulo store.IDSpace, or 0.
func (v *View) Cached(u store.Unit) uint32 { return v.cache.Get(u) }

// Warm has the processor fetch, all at once, what Cached will read for some units.
func (v *View) Warm(units []store.Unit) {
	for _, u := range units {
		v.cache.Warm(u)
	}
}

// changedSince reports whether an entry read at log position seq may be out of date.
func (v *View) changedSince(seq uint64, u store.Unit) bool {
	for _, c := range slices.Backward(v.recent) {
		if c.seq <= seq {
			return false
		}
		if c.Touches(u) {
			return true
		}
		if c.after <= seq {
			return false
		}
	}
	return seq < v.Seq
}

// Change is what some records of the log did.
type Change struct {
	// Barrier is the nodes whose commands in flight a mover waits for.
	Barrier []uint32

	after, seq uint64
	units      map[store.Unit]struct{}
	cut        *group.Cut // in a grouped pool, where a name moves with its group
	all        bool
}

// Touches reports whether the unit's entry may have changed.
func (c *Change) Touches(u store.Unit) bool {
	_, changed := c.units[u]
	if !changed && c.cut != nil {
		_, changed = c.units[c.cut.GroupOf(u)]
	}
	return changed || c.all
}

// A Follower is an event loop, or whatever else holds connections that carry clients' commands.
type Follower interface {
	// Changed is called, in order, once the View shows the change. It must not
	// block. It calls done when every command that it routed earlier to the
	// barrier's nodes has been answered, or its connection abandoned.
	Changed(c *Change, done func())
}

// Serves reports whether a key found on a server is one that clients can reach.
func (v *View) Serves(c *node.Conn, key string) bool {
	if strings.HasPrefix(key, store.KeyPrefix) {
		return false
	}
	if v.Ring == nil || v.distribution() == "random" {
		return true
	}
	id := v.Ring.Locate([]byte(key))
	return slices.ContainsFunc(v.Nodes, func(n *Node) bool { return n.ID == id && n.Link.RunID() == c.RunID })
}

func (l *Layout) distribution() string {
	name, _, _ := strings.Cut(l.topology.Ring(), " ")
	switch {
	case name == "":
		return "idea"
	case l.Store != nil:
		return "adopting from " + name
	}
	return name
}

// views holds the current View. Readers take no lock.
type views struct {
	latest atomic.Pointer[View]

	replacing sync.Mutex // held from reading the current view until its successor is published
	// caching is held to write to the cache, and to publish. Otherwise an
	// entry could be judged by one view, dropped by the next, and then cached.
	caching   sync.Mutex
	histories map[string]History // guarded by caching
}

// entryCache is a cache, and how far it is on its way to a preload. It is guarded by views.caching.
type entryCache struct {
	*cache.Cache
	limit     int
	found     int // entries, by look-ups
	preloaded bool
}

func newCache(limit int) *entryCache { return &entryCache{Cache: cache.New(limit), limit: limit} }

// History is what has happened to a node while this pool has run.
type History struct {
	Name      string
	Ejections int64
	EjectedAt time.Time
}

func newViews(naming store.Naming) *views {
	s := &views{histories: map[string]History{}}
	s.latest.Store(&View{Layout: &Layout{naming: naming}, cache: newCache(0), over: make(chan struct{})})
	return s
}

func (s *views) current() *View { return s.latest.Load() }

// cached returns the number of entries in the cache.
func (s *views) cached() int {
	s.caching.Lock()
	defer s.caching.Unlock()
	return s.current().cache.Len()
}

// publish replaces old with v, once the cache has dropped what is no longer true in v.
func (s *views) publish(old, v *View, changed []store.Unit) {
	v.over = make(chan struct{})
	s.caching.Lock()
	v.Warm(changed)
	for _, u := range changed {
		v.cache.Drop(u)
	}
	if v.Layout != old.Layout {
		for _, n := range old.Nodes {
			if v.cache == old.cache && !v.has(n.ID) {
				v.cache.DropNode(n.ID)
			}
		}
		s.noteEjections(old, v)
	}
	s.latest.Store(v)
	s.caching.Unlock()
	close(old.over)
}

func (s *views) noteEjections(old, v *View) {
	for _, n := range v.topology {
		if was := old.named[n.Name]; n.State == store.Ejected && was != nil && was.Live() {
			s.histories[n.Name] = History{n.Name, s.histories[n.Name].Ejections + 1, time.Now()}
		}
	}
}

// Histories returns one for each node that is not retired.
func (p *Pool) Histories() []History { return p.views.listHistories() }

func (s *views) listHistories() (all []History) {
	s.caching.Lock()
	defer s.caching.Unlock()
	for _, n := range s.current().topology {
		if h := s.histories[n.Name]; n.State != store.Retired {
			all = append(all, History{n.Name, h.Ejections, h.EjectedAt})
		}
	}
	return all
}
