// Package groupindex owns the list of each group's keys on one node, made before the groups are marked so that
// their commands do not wait through a long scan. It moves nothing, and leaves any repair to package check.
package groupindex

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/check"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	// maxIndexed is how many tags an index holds before it admits no more. Those it has
	// admitted stay whole; the rest take another scan. A grouped pool's groups all fit.
	maxIndexed = 500_000
	// maxReported is how many reported names are remembered, so that a busy key is not listed at every write.
	maxReported = 100_000
	// rescanKeys is the largest node that is simply scanned again while units are marked.
	// Raising it makes their commands wait longer, by about a millisecond for each thousand.
	rescanKeys = 20_000
)

// Index holds the keys of a node's units that have several. The node reports each key that is written
// from before the scan on, so a key that appears behind the scan is here all the same.
//
// In a grouped pool it lists every key under its group, whether or not it has an override, since that may change.
type Index struct {
	// Skip, if it is set before the scan, leaves out the tags for which it is true.
	Skip func(store.Unit) bool

	m          *protocol.Manager
	conn       *node.Conn
	lists      *lists
	chosen     bool                // it has the units that it was made for, plain or not, and no others
	closed     bool                // to new units; it never reopens, or it would hold part of one
	overflowed bool                // it turned a unit away during the scan
	reported   map[string]struct{} // lately
	marker     string              // the key whose report is awaited, if any
	trusted    map[store.Unit]bool // the units whose keys were taken from here for a move
}

func newIndex(m *protocol.Manager, c *node.Conn) *Index {
	return &Index{m: m, conn: c, lists: newLists(), reported: map[string]struct{}{}, trusted: map[store.Unit]bool{}}
}

// New returns an empty index, which c keeps up to date whenever it is read. The caller closes it.
func New(m *protocol.Manager, c *node.Conn) (*Index, error) {
	x := newIndex(m, c)
	if n := m.Naming; !m.Grouped() && n.Bits == 64 && n.HashTag == "" && len(n.PinPrefixes) == 0 { // every unit is one key
		return x, nil
	}
	return x, x.track()
}

func (x *Index) track() error {
	c := x.conn
	c.OnPush = func(push resp.Value) {
		if len(push.Elems) == 2 && string(push.Elems[0].Text) == "invalidate" {
			for _, key := range push.Elems[1].Elems {
				x.report(string(key.Text))
			}
		}
	}
	c.Send("HELLO", "3")
	c.Send("CLIENT", "TRACKING", "ON", "BCAST")
	_, err := c.ReceiveN(2)
	return err
}

// OfUnits scans a node for the keys of some units, which in a grouped pool are names. The caller closes the index.
func OfUnits(m *protocol.Manager, c *node.Conn, units ...store.Unit) (*Index, error) {
	x := newIndex(m, c)
	x.chosen = true
	x.closed = true
	for _, u := range units {
		x.lists.open(u)
	}
	if err := x.track(); err != nil {
		return nil, err
	}
	if err := x.ScanAll(); err != nil {
		x.Close()
		return nil, err
	}
	return x, nil
}

// Close frees the index's file, if it has one.
func (x *Index) Close() {
	if x.lists.err != nil {
		x.m.Logger.Warn("a node's key names were kept in memory, for want of a temporary file", "cause", x.lists.err)
	}
	x.lists.close()
}

// ScanAll indexes a whole node. It is for an index that has every key it meets, or only chosen ones.
func (x *Index) ScanAll() error {
	return keyspace.Cursor{Conn: x.conn, Prefetch: true}.Each(func(keys []string) error {
		for _, key := range keys {
			x.add(key)
		}
		return nil
	})
}

// ScanPage indexes the groups of a scan's next page, and appends its plain keys to units.
func (x *Index) ScanPage(c *keyspace.Cursor, units []keyspace.Unit) ([]keyspace.Unit, error) {
	keys, err := c.Next()
	for i, key := range keys {
		if u, plain := x.m.UnitOf(key); plain {
			units = append(units, keyspace.Unit{ID: u, Keys: keys[i : i+1]})
		} else {
			x.add(key)
		}
	}
	return units, err
}

// EndScan closes the index to new groups, and returns those that it has.
func (x *Index) EndScan() []store.Unit {
	x.closed = true
	x.m.Reached(env.Listed)
	return slices.Collect(maps.Keys(x.lists.byUnit))
}

// Keys returns the keys that are listed under a unit so far. Some may be gone.
func (x *Index) Keys(u store.Unit) ([]string, error) { return x.lists.keys(u) }

// Overflowed reports whether the scan found more groups than the index could hold.
func (x *Index) Overflowed() bool { return x.overflowed }

func (x *Index) report(key string) {
	if key == x.marker {
		x.marker = ""
	}
	if len(x.reported) >= maxReported {
		clear(x.reported)
	}
	if _, listed := x.reported[key]; !listed && x.add(key) {
		x.reported[key] = struct{}{}
	}
}

// byGroup reports whether keys are listed under their groups, rather than their units.
func (x *Index) byGroup() bool { return x.m.Grouped() && !x.chosen }

// add reports whether the index has taken the key.
func (x *Index) add(key string) bool {
	u, plain := x.m.UnitOf(key)
	switch {
	case keyspace.Reserved(key):
		return false
	case x.byGroup():
		u = x.m.Cut.GroupOf(u)
	case x.lists.byUnit[u] != nil:
	case plain || x.closed || x.Skip != nil && x.Skip(u):
		return false
	case len(x.lists.byUnit) >= maxIndexed:
		x.overflowed = true
		x.closed = true
		return false
	}
	x.lists.add(u, key)
	return true
}

// List is a [protocol.Lister].
func (x *Index) List(src *node.Conn, units map[store.Unit]bool) (keys []string, err error) {
	if src.RunID != x.conn.RunID {
		return nil, errors.New("it was restarted or replaced after its keys were listed")
	}
	size, err := src.Do("DBSIZE")
	if err != nil {
		return nil, err
	}
	if size.Int <= rescanKeys {
		return x.m.KeysOf(src, units)
	}
	if err := x.catchUp(src); err != nil {
		return nil, err
	}
	sources := map[store.Unit]bool{}
	for u := range units {
		x.trusted[u] = true
		if x.byGroup() {
			u = x.m.Cut.GroupOf(u)
		}
		sources[u] = true
	}
	wanted := x.m.Among(units)
	for u := range sources {
		listed, err := x.lists.keys(u)
		if err != nil {
			return nil, err
		}
		keys = append(keys, slices.DeleteFunc(listed, func(key string) bool { return !wanted(key) })...)
	}
	return keys, nil
}

// touchScript leaves no key behind, and runs on a node that is full.
const touchScript = `#!lua flags=allow-oom
redis.call('SET', KEYS[1], '')
redis.call('DEL', KEYS[1])`

// catchUp writes a key of its own, and returns once the node has reported that write too.
// A reply would prove nothing: with io-threads, it can overtake the reports of earlier writes.
func (x *Index) catchUp(src *node.Conn) error {
	x.marker = x.m.OwnKey("marker:" + rand.Text())
	if _, err := src.Do("EVAL", touchScript, "1", x.marker); err != nil {
		return err
	}
	for start := time.Now(); time.Since(start) < env.BulkTimeout; {
		if _, err := x.conn.Do("PING"); err != nil || x.marker == "" {
			return err
		}
		if err := env.Backoff(x.m.Lifetime, start); err != nil {
			return err
		}
	}
	return errors.New("CLIENT TRACKING has stopped reporting its writes")
}

// Verify scans the node again for keys of the units whose move relied on the index, and quarantines any that
// were left behind. Redis promises that a scan finds them, and does not promise the order of its reports.
func (x *Index) Verify(ctx context.Context, n store.Node) error {
	if len(x.trusted) == 0 {
		return nil
	}
	x.closed = true
	keys, err := x.m.KeysOf(x.conn, x.trusted)
	if err != nil {
		return env.NodeError(n, err)
	}
	return check.FixKeys(ctx, x.m, n, x.conn, keys)
}
