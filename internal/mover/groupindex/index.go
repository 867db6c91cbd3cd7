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
	// maxIndexed is how many key names an index holds before it admits no more
	// units. Those it has admitted stay whole; the rest take another scan.
	maxIndexed = 500_000
	// rescanKeys is the largest node that is simply scanned again while units are marked.
	// Raising it makes their commands wait longer, by about a millisecond for each thousand.
	rescanKeys = 20_000
)

// Index holds the keys of a node's groups. The node reports each key that is written
// from before the scan on, so a key that appears behind the scan is here all the same.
type Index struct {
	m          *protocol.Manager
	conn       *node.Conn
	groups     map[store.Unit][]string
	seen       map[string]struct{}
	closed     bool                // to new units; it never reopens, or it would hold part of one
	overflowed bool                // it turned a unit away during the scan
	marker     string              // the key whose report is awaited, if any
	trusted    map[store.Unit]bool // the units whose keys were taken from here for a move
}

// New returns an empty index, which c keeps up to date whenever it is read.
func New(m *protocol.Manager, c *node.Conn) (*Index, error) {
	x := &Index{m: m, conn: c, groups: map[store.Unit][]string{}, seen: map[string]struct{}{}, trusted: map[store.Unit]bool{}}
	if n := m.Naming; n.Bits == 64 && n.HashTag == "" && len(n.PinPrefixes) == 0 { // there are no groups
		return x, nil
	}
	c.OnPush = func(push resp.Value) {
		if len(push.Elems) == 2 && string(push.Elems[0].Text) == "invalidate" {
			for _, key := range push.Elems[1].Elems {
				x.add(string(key.Text))
			}
		}
	}
	c.Send("HELLO", "3")
	c.Send("CLIENT", "TRACKING", "ON", "BCAST")
	_, err := c.ReceiveN(2)
	return x, err
}

// OfGroup scans a node for the keys of one group.
func OfGroup(m *protocol.Manager, c *node.Conn, u store.Unit) (*Index, error) {
	x, err := New(m, c)
	if err != nil {
		return nil, err
	}
	x.groups[u] = []string{}
	x.closed = true
	for cursor := (&keyspace.Cursor{Conn: c}); err == nil && !cursor.Done(); {
		_, err = x.ScanPage(cursor, nil)
	}
	return x, err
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
	return slices.Collect(maps.Keys(x.groups))
}

// Keys returns a group's keys so far.
func (x *Index) Keys(u store.Unit) []string { return x.groups[u] }

// Overflowed reports whether the scan found more groups than the index could hold.
func (x *Index) Overflowed() bool { return x.overflowed }

func (x *Index) add(key string) {
	if key == x.marker {
		x.marker = ""
	}
	u, plain := x.m.UnitOf(key)
	if _, seen := x.seen[key]; seen || plain || keyspace.Reserved(key) {
		return
	}
	if x.groups[u] == nil && (x.closed || len(x.seen) >= maxIndexed) {
		x.overflowed = x.overflowed || !x.closed
		x.closed = true
		return
	}
	x.seen[key] = struct{}{}
	x.groups[u] = append(x.groups[u], key)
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
	for u := range units {
		keys = append(keys, x.groups[u]...)
		delete(x.groups, u)
		x.trusted[u] = true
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
