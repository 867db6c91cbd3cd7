package rebuild

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/bulk"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// maxRemembered bounds each of a scan's sets of units, at some 30 bytes a unit.
const maxRemembered = 1 << 17

// scan is the reading of one node's keys.
type scan struct {
	node   store.Node
	cursor keyspace.Cursor
	err    error
	groups map[store.Unit]struct{} // recently recorded

	mu        sync.Mutex
	misplaced map[store.Unit]struct{} // the units that another node has the entry of; when it is full, any may be
}

func newScan(n store.Node, c *node.Conn) *scan {
	return &scan{node: n, cursor: keyspace.Cursor{Conn: c, Prefetch: true}, groups: map[store.Unit]struct{}{}, misplaced: map[store.Unit]struct{}{}}
}

// recordAll gives each unit to a node that has it. It takes a page from each node
// in turn, which spreads its load, and shares out the groups that several have.
func (f *filler) recordAll(scans []*scan) error {
	record := func(batch []bulk.Entry) error { return f.record(scans, batch) }
	w := bulk.NewWriter(f.ctx, f.keys, f.m.CacheKeys, record)
	var err error
	for left := slices.Clone(scans); err == nil && len(left) > 0; {
		start := time.Now()
		pages := make([][]string, len(left))
		for i, sc := range left {
			pages[i], sc.err = sc.cursor.Next()
			f.scanned += int64(len(pages[i]))
		}
		f.rest(start)
		var groups []bulk.Entry
		for i, sc := range left {
			var plain []store.Unit
			plain, groups = sc.sort(f.m.Naming, pages[i], groups)
			err = cmp.Or(err, w.Add(plain, sc.node.ID))
		}
		if err == nil && len(groups) > 0 { // they skip the queue, since a write to a group may be waiting for its entry
			err = record(bulk.Sorted(groups))
		}
		f.report()
		left = slices.DeleteFunc(left, func(sc *scan) bool { return sc.err != nil || sc.cursor.Done() })
	}
	return w.Finish(err)
}

// sort returns the units of a page's plain keys, and appends to groups those that it has not met lately.
func (sc *scan) sort(naming store.Naming, keys []string, groups []bulk.Entry) (plain []store.Unit, _ []bulk.Entry) {
	if len(sc.groups) >= maxRemembered {
		clear(sc.groups)
	}
	for _, key := range keys {
		u, alone := naming.Unit([]byte(key))
		if alone {
			plain = append(plain, u)
		} else if _, met := sc.groups[u]; !met {
			sc.groups[u] = struct{}{}
			groups = append(groups, bulk.NewEntry(u, sc.node.ID))
		}
	}
	return plain, groups
}

// record claims units as any proxy would, so it needs no lease.
func (f *filler) record(scans []*scan, batch []bulk.Entry) error {
	start := time.Now()
	claims := make([]store.Query, len(batch))
	for i, e := range batch {
		claims[i] = store.Query{Unit: e.Unit, Claim: e.Node}
	}
	if _, err := f.m.Store.Record(f.ctx, claims); err != nil {
		return err
	}
	for _, claim := range claims {
		if claim.Entry.Node != claim.Claim {
			at := slices.IndexFunc(scans, func(sc *scan) bool { return sc.node.ID == claim.Claim })
			scans[at].noteMisplaced(claim.Unit)
		}
	}
	f.m.Reached(env.Scanned)
	f.rest(start)
	return nil
}

func (sc *scan) noteMisplaced(u store.Unit) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	if len(sc.misplaced) < maxRemembered {
		sc.misplaced[u] = struct{}{}
	}
}

// mergeAll scans a node again for the keys of its misplaced units, if it has any.
func (f *filler) mergeAll(sc *scan) error {
	if len(sc.misplaced) == 0 {
		return nil
	}
	for cursor := (keyspace.Cursor{Conn: sc.cursor.Conn}); !cursor.Done(); {
		start := time.Now()
		keys, err := cursor.Next()
		if err != nil {
			return err
		}
		keys = slices.DeleteFunc(keys, func(key string) bool {
			u, _ := f.m.UnitOf(key)
			_, misplaced := sc.misplaced[u]
			return !misplaced && len(sc.misplaced) < maxRemembered
		})
		if len(keys) > 0 {
			if err := f.hold(func(s *protocol.Session) error { return merger{f.m, s}.mergeFrom(sc.node, keys) }); err != nil {
				return err
			}
		}
		f.rest(start)
		f.report()
	}
	return nil
}
