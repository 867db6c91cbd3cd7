package pool

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/pool/cache"
	"github.com/ideaproxy/ideaproxy/store"
)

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

func newViews() *views {
	s := &views{histories: map[string]History{}}
	s.latest.Store(&View{Layout: &Layout{}, cache: newCache(0), over: make(chan struct{})})
	return s
}

func (s *views) current() *View { return s.latest.Load() }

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
func (p *Pool) Histories() (all []History) {
	p.views.caching.Lock()
	defer p.views.caching.Unlock()
	for _, n := range p.View().topology {
		if h := p.views.histories[n.Name]; n.State != store.Retired {
			all = append(all, History{n.Name, h.Ejections, h.EjectedAt})
		}
	}
	return all
}
