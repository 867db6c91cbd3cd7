package protocol

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// Permit is the right to destroy something on the strength of what a scan or a barrier showed
// of one node. Only a session can make one, and only while that server is still the node.
//
// It ends with its session: the directory refuses a deposed mover's writes, and
// the next mover to use the node kills the connection.
type Permit struct {
	s     *Session
	node  store.Node
	runID string
}

// Permits are those of several nodes, by id.
type Permits map[uint32]Permit

// Scan is a node's record as a job read it, and the connection on which the job then examined the node.
type Scan struct {
	Node store.Node
	Conn *node.Conn
}

var errOtherServer = errors.New("it was changed, restarted or replaced meanwhile; try again")

// Permit takes the two parts of a [Scan]. It fails unless the record is still the pool's, and the server still runs.
func (s *Session) Permit(seen store.Node, c *node.Conn) (Permit, error) {
	now, err := s.Current(seen)
	if err != nil {
		return Permit{}, err
	}
	if s.Omit != env.OmitServerProof && (now.Addr != seen.Addr || now.Revision != seen.Revision || now.RunID != seen.RunID) {
		return Permit{}, env.NodeError(now, errOtherServer)
	}
	if c != s.Conns.Opened(seen) { // the session's own would fail at its next command anyway
		if err := c.Ping(); err != nil {
			return Permit{}, env.NodeError(seen, err)
		}
	}
	return Permit{s, seen, c.RunID}, nil
}

// PermitAll returns a permit for each scan.
func (s *Session) PermitAll(scans []Scan) (permits Permits, err error) {
	permits = Permits{}
	for _, scan := range scans {
		if permits[scan.Node.ID], err = s.Permit(scan.Node, scan.Conn); err != nil {
			return nil, err
		}
	}
	return permits, nil
}

// PermitNow is Permit for a node that is examined within this session, on the connection returned.
func (s *Session) PermitNow(n store.Node) (Permit, *node.Conn, error) {
	n, err := s.Current(n)
	if err != nil {
		return Permit{}, nil, err
	}
	c, err := s.Conns.Get(n)
	if err != nil {
		return Permit{}, nil, err
	}
	return Permit{s, n, c.RunID}, c, nil
}

// Node returns the node that the permit is for.
func (p Permit) Node() store.Node { return p.node }

// Conn returns the session's connection to the very server that was examined.
func (p Permit) Conn() (*node.Conn, error) {
	c, err := p.s.Conns.Get(p.node)
	if err == nil && c.RunID != p.runID {
		return nil, env.NodeError(p.node, errOtherServer)
	}
	return c, err
}

// Delete removes copies that are known to be safe elsewhere, or that an operator has given up.
func (p Permit) Delete(keys []string) error {
	c, err := p.Conn()
	if err != nil {
		return err
	}
	return env.NodeError(p.node, unlink(c, keys))
}

// Quarantine takes copies out of service, and keeps their values.
func (p Permit) Quarantine(kind report.Kind, keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	c, err := p.Conn()
	if err != nil {
		return err
	}
	if err := keyspace.SetQuarantineFlag(c); err != nil {
		return env.NodeError(p.node, err)
	}
	now := time.Now().UnixMilli()
	for part := range slices.Chunk(keys, CallSize) {
		names := make([]string, len(part))
		for i, key := range part {
			names[i] = keyspace.QuarantineName(kind, now, key)
		}
		_, taken, err := keyspace.RenameNX(c, part, names)
		if err == nil && len(taken) > 0 {
			err = fmt.Errorf("the name %s is taken; try again", printable.Key(names[taken[0]]))
		}
		if err != nil {
			return env.NodeError(p.node, err)
		}
	}
	return nil
}

// MergeInto hands keys to their unit's owner, while nobody is served that unit.
// It leaves, and returns, those that the owner has with another value.
func (p Permit) MergeInto(owner store.Node, keys []string) (conflicts []string, err error) {
	src, err := p.Conn()
	if err != nil {
		return nil, err
	}
	dst, err := p.s.Conns.Get(owner)
	if err != nil {
		return nil, err
	}
	copier, err := p.s.copier(src, dst, SmallChunk)
	if err != nil {
		return nil, err
	}
	var merged []string
	for len(keys) > 0 {
		copied, taken, err := copyAbsent(copier, keys)
		if err != nil {
			return nil, fmt.Errorf("merging into %s: %w", owner.Name, err)
		}
		merged = append(merged, copied...)
		keys = nil
		for _, key := range taken {
			switch verdict, err := keycopy.Equal(src, dst, key); {
			case err != nil:
				return nil, fmt.Errorf("comparing %s with %s: %w", p.node.Name, owner.Name, err)
			case verdict == keycopy.OnlyFirst: // the owner's has just expired, so copy it again
				keys = append(keys, key)
			case verdict == keycopy.Different:
				conflicts = append(conflicts, key)
			default:
				merged = append(merged, key)
			}
		}
	}
	if err := awaitReplicas(dst); err != nil {
		return nil, env.NodeError(owner, err)
	}
	return conflicts, p.Delete(merged)
}

// copyAbsent does not offer the destination the keys that it has, since a full one would refuse them rather than say so.
func copyAbsent(copier keycopy.Copier, keys []string) (copied, taken []string, err error) {
	present, absent, err := keyspace.Partition(copier.Dst, keys)
	if err != nil {
		return nil, nil, err
	}
	copied, taken, err = copier.Copy(absent)
	return copied, append(taken, present...), err
}

// DropEntries is Swap, in one call, for swaps that may drop entries of the nodes with these permits.
func (l *Lease) DropEntries(swaps []store.Swap, permits Permits) error {
	if err := l.checkDrops(swaps, permits); err != nil {
		return err
	}
	return l.write(store.Update{Swaps: swaps})
}

// checkDrops fails if a swap drops an entry of a live node, without a permit for it from this session.
func (l *Lease) checkDrops(swaps []store.Swap, permits Permits) error {
	protected := map[uint32]bool{}
	for _, n := range l.Nodes() {
		issuer := permits[n.ID].s
		protected[n.ID] = n.Live() && (issuer == nil || issuer.Lease != l)
	}
	for _, swap := range swaps {
		if swap.New.Node == 0 && protected[swap.Old.Node] {
			return fmt.Errorf("no permit to drop the entries of node %d", swap.Old.Node)
		}
	}
	return nil
}

// FlushEjected empties an ejected node. It needs no permit, since the pool gave up those keys at the ejection.
func (s *Session) FlushEjected(name string) error {
	n, _ := s.Nodes().Named(name)
	if n.State != store.Ejected {
		return fmt.Errorf("node %s is not ejected", name)
	}
	return s.Conns.Use(n, func(c *node.Conn) error { return Flush(c, "ASYNC") })
}

// Flush empties a node's database as a client's FLUSHDB asks, quarantine included, but spares any directory that lives in it.
func Flush(c *node.Conn, options ...string) error {
	for position := "0"; ; {
		page, err := c.Do("SCAN", position, "MATCH", store.KeyPrefix+"*", "COUNT", "10000")
		if err != nil {
			return err
		}
		if len(page.Elems[1].Elems) > 0 {
			return keyspace.Cursor{Conn: c, Match: "*"}.Each(func(keys []string) error { return unlink(c, slices.DeleteFunc(keys, isDirectoryKey)) })
		}
		position = string(page.Elems[0].Text)
		if position == "0" {
			_, err = c.Do(append([]string{"FLUSHDB"}, options...)...)
			return err
		}
	}
}

func isDirectoryKey(key string) bool {
	return keyspace.Reserved(key) && !strings.HasPrefix(key, keyspace.QuarantinePrefix)
}

func unlink(c *node.Conn, keys []string) error {
	for part := range slices.Chunk(keys, CallSize) {
		if _, err := c.Do(append([]string{"UNLINK"}, part...)...); err != nil {
			return err
		}
	}
	return nil
}
