package mover

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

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

// index holds the keys of a node's groups, so that they need not stay marked
// through a long scan. The node reports each key written from before the scan
// on, so a key that the scan passed over is here all the same.
type index struct {
	m      *Mover
	conn   *node.Conn
	groups map[store.Unit][]string
	seen   map[string]struct{}
	closed bool   // to new units; it never reopens, or it would hold part of one
	missed bool   // it turned a unit away during the scan
	marker string // the key whose report is awaited, if any

	trusted map[store.Unit]bool // the units whose keys were taken from here for a move
}

func (m *Mover) newIndex(c *node.Conn) (*index, error) {
	x := &index{m: m, conn: c, groups: map[store.Unit][]string{}, seen: map[string]struct{}{}, trusted: map[store.Unit]bool{}}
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

// page indexes the groups of a scan's next page, and appends its plain keys to parcels.
func (x *index) page(c *cursor, parcels []parcel) ([]parcel, error) {
	keys, err := c.page()
	for i, key := range keys {
		if u, plain := x.m.unit(key); plain {
			parcels = append(parcels, parcel{unit: u, keys: keys[i : i+1]})
		} else {
			x.add(key)
		}
	}
	return parcels, err
}

// indexOf scans a node for the keys of one group.
func (m *Mover) indexOf(c *node.Conn, u store.Unit) (*index, error) {
	x, err := m.newIndex(c)
	if err != nil {
		return nil, err
	}
	x.groups[u], x.closed = []string{}, true
	return x, scan(c, func(keys []string) error {
		for _, key := range keys {
			x.add(key)
		}
		return nil
	})
}

func (x *index) add(key string) {
	if key == x.marker {
		x.marker = ""
	}
	u, plain := x.m.unit(key)
	if _, seen := x.seen[key]; seen || plain || reserved(key) {
		return
	}
	if x.groups[u] == nil && (x.closed || len(x.seen) >= maxIndexed) {
		x.missed = x.missed || !x.closed
		x.closed = true
		return
	}
	x.seen[key], x.groups[u] = struct{}{}, append(x.groups[u], key)
}

// list is a lister.
func (x *index) list(src *node.Conn, units map[store.Unit]bool) (keys []string, err error) {
	if src.RunID != x.conn.RunID {
		return nil, errors.New("it was restarted or replaced after its keys were listed")
	}
	size, err := src.Do("DBSIZE")
	if err != nil {
		return nil, err
	}
	if size.Int <= rescanKeys {
		return x.m.scanFor(src, units)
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
func (x *index) catchUp(src *node.Conn) error {
	x.marker = x.m.ownKey("marker:" + rand.Text())
	if _, err := src.Do("EVAL", touchScript, "1", x.marker); err != nil {
		return err
	}
	for start := time.Now(); time.Since(start) < bulkTimeout; {
		if _, err := x.conn.Do("PING"); err != nil || x.marker == "" {
			return err
		}
		if err := sleep(x.m.life, backoff(start)); err != nil {
			return err
		}
	}
	return errors.New("CLIENT TRACKING has stopped reporting its writes")
}

// verify scans the node again for keys of the units that have left on the index's word. Redis promises
// that a scan finds them, and does not promise the order of its reports. Any that were left behind are set aside.
func (x *index) verify(ctx context.Context, n store.Node) error {
	if len(x.trusted) == 0 {
		return nil
	}
	x.closed = true
	keys, err := x.m.scanFor(x.conn, x.trusted)
	if err != nil {
		return onNode(n, err)
	}
	var report CheckReport
	err = (&checker{Mover: x.m, fix: Aside, report: &report}).examine(ctx, n, x.conn, keys)
	x.m.reportAside(n, report.Counts[Stray])
	return err
}
