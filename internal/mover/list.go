package mover

import (
	"cmp"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// cursor is a SCAN of one node.
type cursor struct {
	conn *node.Conn
	at   string // empty before the first page
	// ahead has the node find each page while the last is being used. Nothing else may use conn meanwhile.
	ahead bool
	match string // a glob, which may also select reserved keys
}

func (c *cursor) ask() {
	args := []string{"SCAN", cmp.Or(c.at, "0"), "COUNT", "1000"}
	if c.match != "" {
		args = append(args, "MATCH", c.match)
	}
	c.conn.Send(args...)
}

func (c *cursor) done() bool { return c.at == "0" }

// page returns the next keys, without those of a directory that shares the server.
func (c *cursor) page() ([]string, error) {
	if c.at == "" || !c.ahead {
		c.ask()
	}
	reply, err := c.conn.Receive()
	if err != nil {
		return nil, err
	}
	if c.at = string(reply.Elems[0].Text); c.ahead && !c.done() {
		c.ask()
		if err := c.conn.Flush(); err != nil {
			return nil, err
		}
	}
	keys := make([]string, 0, len(reply.Elems[1].Elems))
	for _, elem := range reply.Elems[1].Elems {
		if key := string(elem.Text); c.match != "" || !reserved(key) {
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

// scanFor is a lister that scans the whole node.
func (m *Mover) scanFor(c *node.Conn, units map[store.Unit]bool) (found []string, err error) {
	seen := map[string]bool{}
	err = scan(c, func(keys []string) error {
		for i, u := range m.units(keys) {
			if units[u] && !seen[keys[i]] {
				seen[keys[i]] = true
				found = append(found, keys[i])
			}
		}
		return nil
	})
	return found, err
}
