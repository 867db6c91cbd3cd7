package mover

import (
	"cmp"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// maxIndexed is how many key names an index holds before it admits no more
// units. Those it has admitted stay whole; the rest take another scan.
const maxIndexed = 500_000

// cursor is a SCAN of one node.
type cursor struct {
	conn *node.Conn
	at   string // empty before the first page
	// ahead has the node find each page while the last is being used. Nothing else may use conn meanwhile.
	ahead bool
}

func (c *cursor) done() bool { return c.at == "0" }

// page returns the next keys, without those of a directory that shares the server.
func (c *cursor) page() ([]string, error) {
	if c.at == "" || !c.ahead {
		c.conn.Send("SCAN", cmp.Or(c.at, "0"), "COUNT", "1000")
	}
	reply, err := c.conn.Receive()
	if err != nil {
		return nil, err
	}
	if c.at = string(reply.Elems[0].Text); c.ahead && !c.done() {
		c.conn.Send("SCAN", c.at, "COUNT", "1000")
		if err := c.conn.Flush(); err != nil {
			return nil, err
		}
	}
	keys := make([]string, 0, len(reply.Elems[1].Elems))
	for _, elem := range reply.Elems[1].Elems {
		if key := string(elem.Text); !strings.HasPrefix(key, store.KeyPrefix) {
			keys = append(keys, key)
		}
	}
	return keys, nil
}

// scan visits, at least once, every key that a node holds throughout.
func scan(conn *node.Conn, visit func(keys []string) error) error {
	return (&cursor{conn: conn}).each(visit)
}

func (c *cursor) each(visit func(keys []string) error) error {
	for !c.done() {
		keys, err := c.page()
		if err == nil {
			err = visit(keys)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// mostUnits is the most that some number of keys can make.
func (m *Mover) mostUnits(keys int64) int64 { return min(keys, 1<<min(m.Naming.Bits, 62)) }

func (m *Mover) unit(key string) (u store.Unit, plain bool) { return m.Naming.Unit([]byte(key)) }

func (m *Mover) units(keys []string) []store.Unit {
	units := make([]store.Unit, len(keys))
	for i, key := range keys {
		units[i], _ = m.unit(key)
	}
	return units
}

// scanning lists by a whole scan, for nodes that are nearly empty and for rare repairs.
func (m *Mover) scanning(c *node.Conn) lister {
	return func(units map[store.Unit]bool) (found []string, err error) {
		seen := map[string]bool{}
		err = scan(c, func(keys []string) error {
			for i, u := range m.units(keys) {
				if units[u] && !seen[keys[i]] {
					seen[keys[i]], found = true, append(found, keys[i])
				}
			}
			return nil
		})
		return found, err
	}
}

// index holds the keys of a node's groups, so that they need not stay marked
// through a scan. The node reports each key written from before the scan until
// the barrier, so a key that the scan passed over is here all the same.
type index struct {
	m      *Mover
	conn   *node.Conn
	groups map[store.Unit][]string
	seen   map[string]struct{}
	closed bool // to new units; it never reopens, or it would hold part of one
	missed bool // it turned a unit away during the scan
}

func (m *Mover) newIndex(c *node.Conn) (*index, error) {
	x := &index{m: m, conn: c, groups: map[store.Unit][]string{}, seen: map[string]struct{}{}}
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
	u, plain := x.m.unit(key)
	if _, seen := x.seen[key]; seen || plain || strings.HasPrefix(key, store.KeyPrefix) {
		return
	}
	if x.groups[u] == nil && (x.closed || len(x.seen) >= maxIndexed) {
		x.missed = x.missed || !x.closed
		x.closed = true
		return
	}
	x.seen[key], x.groups[u] = struct{}{}, append(x.groups[u], key)
}

// list is a lister. The reports of all earlier writes come before the PONG.
func (x *index) list(units map[store.Unit]bool) (keys []string, err error) {
	if _, err := x.conn.Do("PING"); err != nil {
		return nil, err
	}
	for u := range units {
		keys = append(keys, x.groups[u]...)
		delete(x.groups, u)
	}
	return keys, nil
}
