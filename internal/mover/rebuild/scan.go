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

// pacedCall is the most entries in one call while clients are served, since their look-ups wait behind it.
const pacedCall = 200

// scope is the keys that one pass over a node records.
type scope int

const (
	groupsOnly scope = iota
	allLeft
)

// scan is the reading of one node's keys.
type scan struct {
	node store.Node
	conn *node.Conn
	err  error

	// These are the pass's.
	scope  scope
	cursor keyspace.Cursor
	groups map[store.Unit]struct{} // recently recorded

	mu        sync.Mutex
	misplaced map[store.Unit]struct{} // the units that another node has the entry of; when it is full, any may be
}

func (sc *scan) begin(what scope, naming store.Naming) {
	sc.scope = what
	sc.cursor = keyspace.Cursor{Conn: sc.conn, Prefetch: true}
	if what == groupsOnly && len(naming.PinPrefixes) == 0 {
		sc.cursor.Match = `*\` + naming.HashTag[:1] + "*"
	}
	sc.groups = map[store.Unit]struct{}{}
	sc.misplaced = map[store.Unit]struct{}{}
}

// wants reports whether the pass records a key.
func (sc *scan) wants(key string, plain bool) bool {
	if plain {
		return sc.scope == allLeft && !keyspace.Reserved(key)
	}
	return !sc.node.Rebuild.Groups && !keyspace.Reserved(key)
}

// recordAll gives each unit to a node that has it. It takes a page from each node
// in turn, which spreads its load, and shares out the groups that several have.
func (f *filler) recordAll(scans []*scan) error {
	callSize := protocol.CallSize
	if f.paced {
		callSize = pacedCall
	}
	record := func(entries []bulk.Entry) error {
		for batch := range slices.Chunk(entries, callSize) {
			if err := f.record(scans, batch); err != nil {
				return err
			}
		}
		return nil
	}
	w := bulk.NewWriter(f.ctx, f.keys, f.m.CacheKeys, record)
	var err error
	for left := slices.Clone(scans); err == nil && len(left) > 0; {
		start := time.Now()
		pages := make([][]string, len(left))
		for i, sc := range left {
			pages[i], sc.err = f.nextPage(sc)
		}
		f.rest(start)
		var groups []bulk.Entry
		for i, sc := range left {
			var plain []store.Unit
			plain, groups = f.sort(sc, pages[i], groups)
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

// nextPage dials again if the node has closed the connection, as its `timeout` does while the scan waits for the directory.
func (f *filler) nextPage(sc *scan) ([]string, error) {
	before := sc.cursor
	keys, err := sc.cursor.Next()
	if !node.IsClosed(err) {
		return keys, err
	}
	if sc.conn, err = f.dial(sc.node); err != nil {
		return nil, err
	}
	sc.cursor = before
	sc.cursor.Conn = sc.conn
	sc.cursor.Prefetch = false // the page that it had asked for is lost
	return sc.cursor.Next()
}

// sort returns the units of a page's plain keys, and appends to groups those that it has not met lately.
func (f *filler) sort(sc *scan, keys []string, groups []bulk.Entry) (plain []store.Unit, _ []bulk.Entry) {
	if len(sc.groups) >= maxRemembered {
		clear(sc.groups)
	}
	for _, key := range keys {
		u, alone := f.m.UnitOf(key)
		if !sc.wants(key, alone) {
			continue
		}
		f.scanned++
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
	for sc.cursor = (keyspace.Cursor{Conn: sc.conn}); !sc.cursor.Done(); {
		start := time.Now()
		keys, err := f.nextPage(sc)
		if err != nil {
			return err
		}
		keys = slices.DeleteFunc(keys, func(key string) bool {
			u, plain := f.m.UnitOf(key)
			_, misplaced := sc.misplaced[u]
			return !sc.wants(key, plain) || !misplaced && len(sc.misplaced) < maxRemembered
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
