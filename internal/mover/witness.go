package mover

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"sync"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// A rebuild may be started by a proxy that missed a change of the topology,
// or that knows only a stale config. So each change is first noted on the
// nodes, in another database, and a rebuild reads those notes.

// witness is the note on one node.
type witness struct {
	Version int            `json:"version"`
	Addr    string         `json:"addr"` // a copy of the node at another address is of another pool
	Nodes   store.Topology `json:"nodes"`
}

// aside runs a command on the note's key. A node with one database has no note.
func (t *tenure) aside(c *node.Conn, verb string, args ...string) ([]byte, error) {
	key := fmt.Sprintf("%s%s}:nodes:%d", store.KeyPrefix, t.Dialer.Pool, t.Dialer.DB)
	for _, db := range []int{15, 1, 0} {
		if db == t.Dialer.DB {
			continue
		}
		if _, err := c.Do("SELECT", strconv.Itoa(db)); node.IsReply(err) {
			continue
		}
		reply, err := c.Do(append([]string{verb, key}, args...)...)
		if _, err := c.Do("SELECT", strconv.Itoa(t.Dialer.DB)); err != nil {
			c.Close()
			return nil, err
		}
		return reply.Text, err
	}
	return nil, nil
}

// reachable returns the nodes that answer, finding out for all of them at once.
func (t *tenure) reachable(nodes store.Topology) store.Topology {
	var mu sync.Mutex
	var up store.Topology
	t.visit(t.ctx, nodes, func(i int, _ *node.Conn) error {
		mu.Lock()
		defer mu.Unlock()
		up = append(up, nodes[i])
		return nil
	})
	return up
}

// testify notes a topology on the given nodes, as far as they allow.
func (t *tenure) testify(topology, on store.Topology) {
	if !slices.ContainsFunc(topology, func(n store.Node) bool { return n.Revision > 0 }) {
		return // it is still the config's
	}
	for _, n := range t.reachable(on) {
		c, err := t.conn(n)
		if err == nil {
			note, _ := json.Marshal(witness{1, n.Addr, topology}) // strings and integers cannot fail
			_, err = t.aside(c, "SET", string(note))
		}
		if err != nil {
			t.Logger.Warn("could not note the topology on a node", "node", n.Name, "cause", err)
		}
	}
}

// recall adds to the topology what the nodes have noted, and what the nodes so found have.
func (t *tenure) recall() error {
	nodes, learnt := t.lease.Nodes, false
	for _, n := range t.reachable(nodes.Live()) {
		c, err := t.conn(n)
		if err != nil {
			return err
		}
		note, err := t.aside(c, "GET")
		if err != nil {
			return onNode(n, err)
		}
		var w witness
		if json.Unmarshal(note, &w) == nil && w.Addr == n.Addr {
			var more bool
			nodes, more = nodes.Merge(w.Nodes)
			learnt = learnt || more
		}
	}
	if !learnt {
		return nil
	}
	t.Logger.Info("the nodes remember a later topology", "nodes", len(nodes.Live()))
	if _, err := t.lease.Apply(t.ctx, store.Update{Nodes: nodes}); err != nil {
		return err
	}
	return t.recall()
}
