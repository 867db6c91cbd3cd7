package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool/sighting"
	"github.com/ideaproxy/ideaproxy/store"
)

// maxSettled is the most keys that one session merges ahead of the scan.
const maxSettled = 1000

// search is the answering of one batch while a rebuild fills the directory.
//
// It asks the directory, then the nodes, then the directory again. Whoever writes or moves a key first gives it an entry,
// and a rebuild drops none. So if there is still no entry at the end, what the nodes said held throughout.
type search struct {
	view      *View
	batch     *Batch
	sightings map[int]*sighting.Sighting // by query, of those whose first answer is not believed
	silence   error                      // why some node did not say
	found     map[int]uint32             // by query, the node that the nodes' answers lead to
	unmerged  []string
}

// resolveFilling is resolve's work for a view that is Filling.
func (r *resolver) resolveFilling(b *Batch, v *View) error {
	if b.keysFor != v.Store { // it was filled before the rebuild, and lacks the keys
		return store.ErrRebuilding
	}
	for i := range b.queries {
		b.queries[i].Claim = v.inherited(b.queries[i].Unit)
	}
	var err error
	if b.seq, err = r.ask(v, b.queries); err != nil {
		clear(b.sizes)
		return err
	}
	s := &search{view: v, batch: b, sightings: map[int]*sighting.Sighting{}, found: map[int]uint32{}}
	for i := range b.queries {
		if q := &b.queries[i]; v.believes(q.Entry) {
			b.sizes[i], q.Claim = 0, 0
		} else {
			s.sightings[i] = &sighting.Sighting{}
		}
	}
	if len(s.sightings) == 0 {
		return nil
	}
	s.askNodes(r.ctx)
	again := s.judge()
	r.place(b)
	if err := r.askAgain(b, v, again); err != nil {
		return err
	}
	s.confirm(again)
	if err := r.claimTogether(b, v); err != nil {
		return err
	}
	s.confirm(again)
	r.settle(v, s.unmerged)
	return nil
}

// believes reports whether an entry can be followed without asking the nodes, during a rebuild.
func (v *View) believes(e store.Entry) bool {
	if e.Mark != 0 {
		return e.Mark != store.Unmerged
	}
	return e.Node != 0 && !slices.Contains(v.unproven, e.Node)
}

// askNodes fills in the sightings. It leaves out the nodes that have been scanned, since all their keys have entries.
func (s *search) askNodes(ctx context.Context) {
	var keys []string
	var queries []int
	for _, k := range s.batch.keys {
		if seen := s.sightings[k.query]; seen != nil {
			seen.Plain = k.plain
			keys = append(keys, k.name)
			queries = append(queries, k.query)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, stragglerWait) // the loop's other look-ups wait behind this one
	defer cancel()
	nodes := slices.DeleteFunc(slices.Clone(s.view.Nodes), func(n *Node) bool { return n.Rebuild.Stage == store.Scanned })
	has, errs := make([][]bool, len(nodes)), make([]error, len(nodes))
	var asking sync.WaitGroup
	for i, n := range nodes {
		asking.Go(func() { has[i], errs[i] = n.has(ctx, keys) })
	}
	asking.Wait()
	for i, n := range nodes {
		if errs[i] != nil {
			if s.silence == nil || errors.Is(s.silence, store.ErrRebuilding) {
				s.silence = errs[i]
			}
			continue
		}
		for k, query := range queries {
			holders := &s.sightings[query].Trusted
			if n.Rebuild.Stage == store.Doubtful {
				holders = &s.sightings[query].Doubtful
			}
			if has[i][k] && !slices.Contains(*holders, n.ID) {
				*holders = append(*holders, n.ID)
			}
		}
	}
}

// has reports which of the keys the node has. Its error is store.ErrRebuilding if a wait may help.
func (n *Node) has(ctx context.Context, keys []string) (found []bool, err error) {
	if err := n.Link.Err(); err != nil {
		return nil, fmt.Errorf("cannot reach node %s, which may have the key: %w", n.Name, err)
	}
	waiting := fmt.Errorf("%w, and waits for node %s", store.ErrRebuilding, n.Name)
	if n.Rebuild.Stage == store.Missing {
		return nil, waiting
	}
	err = n.Link.Call(ctx, func(c *node.Conn) (err error) {
		if c.RunID != n.RunID {
			return mover.ErrDirty
		}
		found, err = mover.Exist(c, keys)
		return err
	})
	if err != nil {
		n.Link.Suspect()
		return nil, waiting
	}
	return found, nil
}

// judge acts on the sightings, and returns the queries that the directory must be asked again. Only absent units are left to be placed.
func (s *search) judge() (again []int) {
	b := s.batch
	groupsKnown := !s.view.AwaitsGroups()
	for i, seen := range s.sightings {
		q := &b.queries[i]
		seen.GroupsKnown = groupsKnown
		seen.Silent = s.silence != nil
		verdict, at := seen.Judge(q.Entry)
		q.Claim, q.Entry = at, store.Entry{}
		if verdict != sighting.Absent {
			b.sizes[i] = 0
		}
		switch verdict {
		case sighting.Found:
			s.found[i] = at
			again = append(again, i)
		case sighting.Absent, sighting.Unseen:
			again = append(again, i)
		case sighting.Unknown:
			b.giveUp(i, s.silence)
		case sighting.Merge:
			s.unmerged = append(s.unmerged, b.keyOf(i))
			b.giveUp(i, store.ErrRebuilding)
		case sighting.Wait:
			b.giveUp(i, ErrTagWaits)
		}
	}
	return again
}

// ErrTagWaits is why a hash tag or a group cannot be used yet.
var ErrTagWaits = fmt.Errorf("%w, and has yet to find the other keys of this hash tag or group", store.ErrRebuilding)

// confirm gives up on the queries whose last answer is neither believed nor what the nodes showed.
func (s *search) confirm(queries []int) {
	for _, i := range queries {
		q := s.batch.queries[i]
		shown := q.Won || q.Entry.Mark == 0 && q.Entry.Node == s.found[i]
		if q.Entry.Node != 0 && !shown && !s.view.believes(q.Entry) {
			s.batch.giveUp(i, store.ErrRebuilding)
		}
	}
}

// settle has the mover merge some keys, unless it is at that already. Their commands try again meanwhile.
func (r *resolver) settle(v *View, keys []string) {
	if len(keys) == 0 || r.settling.Swap(true) {
		return
	}
	go func() {
		defer r.settling.Store(false)
		if err := v.Mover.Settle(r.ctx, keys[:min(len(keys), maxSettled)]); err != nil {
			r.Log.Debug("cannot merge keys ahead of the rebuild", "cause", err)
		}
	}()
}

// formerCache is the cache of the generation that a rebuild replaces.
type formerCache struct {
	cache      *entryCache
	generation string
	acked      uint64            // the last position at which the movers heard this proxy
	names      map[uint32]string // of the nodes, by what the cache holds
}

func newFormerCache(v *View, acked uint64) *formerCache {
	f := &formerCache{cache: v.cache, generation: v.Generation, acked: acked, names: map[uint32]string{}}
	for _, n := range v.Nodes {
		f.names[n.ID%store.IDSpace] = n.Name
	}
	return f
}

// inherited returns the node that a unit had when the directory was lost, or 0 if that is not certain.
// No unit leaves a node unless every proxy acknowledges, or the node's seal gets a position that the silent ones have not acknowledged.
func (v *View) inherited(u store.Unit) uint32 {
	f := v.former
	if f == nil {
		return 0
	}
	n := v.named[f.names[f.cache.Get(u)]]
	if n == nil || n.Rebuild.Generation != f.generation || n.Rebuild.Position > f.acked {
		return 0
	}
	return n.ID
}
