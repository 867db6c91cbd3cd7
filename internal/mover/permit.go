package mover

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// permit is the right to destroy something on the strength of what a scan or a
// barrier showed of one node. Every step that drops an entry or removes a copy
// is one of its methods, so none can forget to ask whether that still holds.
//
// It ends with its tenure: the directory refuses a deposed mover's writes, and
// the next mover to use the node kills the connection.
type permit struct {
	t     *tenure
	node  store.Node
	runID string
}

var errOtherServer = errors.New("it was changed, restarted or replaced meanwhile; try again")

// permit takes a node's record and the connection on which the work was prepared.
// It fails unless the record is still the pool's, and the server still runs.
func (t *tenure) permit(seen store.Node, c *node.Conn) (permit, error) {
	now, err := t.current(seen)
	if err != nil {
		return permit{}, err
	}
	if t.Omit != OmitServerProof && (now.Addr != seen.Addr || now.Revision != seen.Revision || now.RunID != seen.RunID) {
		return permit{}, onNode(now, errOtherServer)
	}
	if c != t.conns[seen.Addr] { // the tenure's own fails at its next command anyway
		if err := c.Ping(); err != nil {
			return permit{}, onNode(seen, err)
		}
	}
	return permit{t, seen, c.RunID}, nil
}

// permitNow is permit for a node that is examined within this tenure.
func (t *tenure) permitNow(n store.Node) (permit, *node.Conn, error) {
	n, err := t.current(n)
	if err != nil {
		return permit{}, nil, err
	}
	c, err := t.conn(n)
	if err != nil {
		return permit{}, nil, err
	}
	p, err := t.permit(n, c)
	return p, c, err
}

// conn returns the tenure's connection to the very server that was examined.
func (p permit) conn() (*node.Conn, error) {
	c, err := p.t.conn(p.node)
	if err == nil && c.RunID != p.runID {
		return nil, onNode(p.node, errOtherServer)
	}
	return c, err
}

// delete removes copies that are known to be safe elsewhere, or that an operator has given up.
func (p permit) delete(keys []string) error {
	c, err := p.conn()
	if err != nil {
		return err
	}
	return onNode(p.node, unlink(c, keys))
}

// flush empties the node.
func (p permit) flush() error {
	c, err := p.conn()
	if err != nil {
		return err
	}
	return onNode(p.node, Flush(c, "ASYNC"))
}

// permits are those of several nodes, by id.
type permits map[uint32]permit

// dropEntries applies swaps that may drop entries. Those of a live node need its permit.
func (t *tenure) dropEntries(swaps []store.Swap, held permits) error {
	live := map[uint32]bool{}
	for _, n := range t.lease.Nodes {
		live[n.ID] = n.Live()
	}
	for _, s := range swaps {
		if live[s.Old.Node] && held[s.Old.Node].t != t {
			return fmt.Errorf("no permit to drop the entries of node %d", s.Old.Node)
		}
	}
	_, err := t.lease.Apply(t.ctx, store.Update{Swaps: swaps})
	return err
}

func unlink(c *node.Conn, keys []string) error {
	for part := range slices.Chunk(keys, batchUnits) {
		if _, err := c.Do(append([]string{"UNLINK"}, part...)...); err != nil {
			return err
		}
	}
	return nil
}
