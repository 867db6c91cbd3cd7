package mover

import (
	"encoding/json"
	"strconv"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// note is what the nodes of a format 1 directory keep in place of a seal: a copy of
// the topology, in another database. It is written until the pool is upgraded.
type note struct {
	Version int            `json:"version"`
	Addr    string         `json:"addr"`
	Nodes   store.Topology `json:"nodes"`
}

// onNote runs a command on the note's key. A node with one database has no note.
func (t *tenure) onNote(c *node.Conn, verb string, args ...string) ([]byte, error) {
	key := t.ownKey("nodes:" + strconv.Itoa(c.DB()))
	for _, db := range []int{15, 1, 0} {
		if db == c.DB() {
			continue
		}
		if _, err := c.Do("SELECT", strconv.Itoa(db)); node.IsReply(err) {
			continue
		}
		reply, err := c.Do(append([]string{verb, key}, args...)...)
		if _, err := c.Do("SELECT", strconv.Itoa(c.DB())); err != nil {
			c.Close()
			return nil, err
		}
		return reply.Text, err
	}
	return nil, nil
}

func (t *tenure) writeNote(n store.Node, topology store.Topology) error {
	if seal.Revision(topology) == 0 { // it is still the config's
		return nil
	}
	c, err := t.conn(n)
	if err != nil {
		return err
	}
	text, _ := json.Marshal(note{1, n.Addr, topology}) // strings and integers cannot fail
	_, err = t.onNote(c, "SET", string(text))
	return err
}

// readNote returns the zero note if there is none.
func (t *tenure) readNote(c *node.Conn) (found note, err error) {
	text, err := t.onNote(c, "GET")
	if json.Unmarshal(text, &found) != nil {
		return note{}, err
	}
	return found, err
}

// deleteNotes removes the notes that seals have replaced. One that stays is never read.
func (t *tenure) deleteNotes(nodes store.Topology) {
	for _, n := range nodes {
		if c := t.conns[n.Addr]; c != nil && n.Live() && n.OldSeal == "" {
			_, _ = t.onNote(c, "UNLINK")
		}
	}
}
