// Package seal owns the reading, writing and judging of seals. It touches no key, and knows nothing of leases or clients.
//
// A seal is what a node remembers of its pool, so that the nodes can vouch for a directory, or show that it is old or foreign.
// It is kept in function libraries, which eviction and FLUSHALL spare, and which follow the data into snapshots and replicas.
package seal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// Identity is what all the proxies of a pool have in common.
type Identity struct {
	Pool   string `json:"pool"`
	DB     int    `json:"db"`
	Naming string `json:"naming"` // as DescribeNaming gives it
	// Directory is where the proxy that wrote the seal found the directory.
	// Others may reach the same one by another address.
	Directory string `json:"directory"`
}

// DescribeNaming spells out the settings that map keys to units. Seals store it, so it must not change.
func DescribeNaming(n store.Naming) string {
	return fmt.Sprintf("hash_tag %+q, unit_bits %d, pin_prefixes %+q", n.HashTag, n.Bits, slices.Sorted(slices.Values(n.PinPrefixes)))
}

// Owner says whose node a server is.
type Owner struct {
	Identity
	Generation string     `json:"generation"`
	Node       string     `json:"node"` // its name
	Addr       string     `json:"addr"`
	RunID      string     `json:"run_id"`               // under which it was last known to hold no strays
	Revision   int        `json:"revision"`             // of the topology stored beside this
	Duplicates bool       `json:"duplicates,omitempty"` // as in store.Node
	Cut        *group.Cut `json:"cut,omitempty"`        // nil unless the pool is grouped
}

// Revision is a number that rises with every change of a topology.
func Revision(t store.Topology) (sum int) {
	for _, n := range t {
		sum += n.Revision
	}
	return sum
}

// Barrier is the last one that a mover began on a node.
type Barrier struct {
	Generation string  `json:"generation"`
	Position   uint64  `json:"position"`           // in the directory's log
	Move       *Move   `json:"move,omitempty"`     // nil unless one is under way
	Others     []*Move `json:"others,omitempty"`   // any further moves that are unsettled
	Holdings   []byte  `json:"holdings,omitempty"` // in a grouped pool, the digest of each part in eight bytes
	Unplaced   bool    `json:"unplaced,omitempty"` // in a grouped pool, some unit is on no node of the topology
}

// NewBarrier returns a barrier that records all these moves.
func NewBarrier(generation string, position uint64, moves []*Move) Barrier {
	b := Barrier{Generation: generation, Position: position}
	if len(moves) > 0 {
		b.Move = moves[0]
		b.Others = moves[1:]
	}
	return b
}

// Moves returns every move that may have left the node and another with the same keys. A nil barrier has none.
func (b *Barrier) Moves() []*Move {
	if b == nil || b.Move == nil {
		return nil
	}
	return append([]*Move{b.Move}, b.Others...)
}

// Move is a batch of units that may have a copy on two nodes.
type Move struct {
	FromRun string `json:"from_run"`
	ToRun   string `json:"to_run"`
	Units   []byte `json:"units"` // eight bytes each, big-endian
}

// NewMove describes a move between the servers with these run ids.
func NewMove(fromRun, toRun string, units []store.Unit) *Move {
	m := &Move{FromRun: fromRun, ToRun: toRun}
	for _, u := range units {
		m.Units = binary.BigEndian.AppendUint64(m.Units, uint64(u))
	}
	return m
}

// List returns the move's units.
func (m *Move) List() (units []store.Unit) {
	for rest := m.Units; len(rest) >= 8; rest = rest[8:] {
		units = append(units, store.Unit(binary.BigEndian.Uint64(rest)))
	}
	return units
}

// Seal is what a node remembers, apart from the topology. A part that is missing or damaged is nil.
type Seal struct {
	Owner   *Owner
	Barrier *Barrier
}

func (o *Owner) String() string {
	return fmt.Sprintf("pool %q (directory %q, redis_db %d, %s)", o.Pool, o.Directory, o.DB, o.Naming)
}

// None is the store.Node.OldSeal of a node that had no seal, and refused one.
const None = "none"

// ErrNotOurs matches every refusal to use a server whose seal says that it is someone else's.
var ErrNotOurs = errors.New("it is sealed")

// Verdict is what a node's seal says of a directory.
type Verdict int

// The verdicts.
const (
	// These two vouch for the directory.
	Current Verdict = iota
	Behind          // the seal is to be rewritten: the node or the topology has changed since

	// These two say nothing of it. The node serves if other nodes vouch, and is checked.
	Missing
	Restored // it restarted from a snapshot that was taken under another generation

	// These two are against the server, which is not the node that the directory means.
	Replaced  // another owner's server answers at the address
	Misplaced // another node of this pool does

	// This one is against the directory: another has taken over its very server.
	Taken
)

// Vouches reports whether the verdict speaks for the directory.
func (v Verdict) Vouches() bool { return v <= Behind }

// Expected is what a directory expects of its nodes' seals.
type Expected struct {
	Pool       string
	Generation string
	Topology   store.Topology
	Cut        *group.Cut // nil unless the pool is grouped
}

// Judge returns the verdict on a seal that was read from node n's address,
// from a server with this run id. The error, if any, is why the node must not be used.
func (e Expected) Judge(s Seal, n store.Node, runID string) (Verdict, error) {
	o := s.Owner
	switch {
	case o == nil && n.OldSeal == None && runID == n.RunID:
		return Behind, nil
	case o == nil:
		return Missing, nil
	case o.Generation == e.Generation:
		return e.judgeOwn(s, n, runID)
	case o.Generation == n.OldSeal:
		return Behind, nil
	case runID == n.RunID:
		return Taken, fmt.Errorf("%w by %s, which has used it since this directory did", ErrNotOurs, o)
	case o.Pool == e.Pool && o.RunID != runID:
		return Restored, nil
	}
	return Replaced, fmt.Errorf("%w by %s; %s", ErrNotOurs, o, advice(o))
}

func (e Expected) judgeOwn(s Seal, n store.Node, runID string) (Verdict, error) {
	o := s.Owner
	if other, _ := e.Topology.Named(o.Node); o.Node != n.Name && other.Live() {
		return Misplaced, fmt.Errorf("%w as node %q, whose data it has; %s", ErrNotOurs, o.Node, advice(o))
	}
	if o.Node != n.Name || o.RunID != runID || o.Revision != Revision(e.Topology) || n.OldSeal != "" {
		return Behind, nil
	}
	if o.Cut.ID() != e.Cut.ID() || e.Cut != nil && s.Barrier.Digests() == nil {
		return Behind, nil
	}
	return Current, nil
}

func advice(o *Owner) string {
	return fmt.Sprintf("correct the address, or if it is the right server run FUNCTION DELETE %s there", OwnerLibrary(o.DB))
}

// Position returns the log position of a generation's last barrier on the node, or 0.
// A directory that has not reached it is an older copy.
func (s Seal) Position(generation string) uint64 {
	if s.Barrier == nil || s.Barrier.Generation != generation {
		return 0
	}
	return s.Barrier.Position
}

// Within reports whether the node has certainly had no barrier, and no fence, past a position in a generation's log.
func (s Seal) Within(generation string, position uint64) bool {
	return s.Barrier != nil && s.Barrier.Generation == generation && s.Barrier.Position <= position
}

// leavingTime is given to an owner's connections that have just been closed, as by a reload, to disappear.
const leavingTime = 250 * time.Millisecond

// RefuseInUse fails if the owner's proxies or movers are connected to the node.
func (o *Owner) RefuseInUse(c *node.Conn) error {
	for start := time.Now(); time.Since(start) < leavingTime; time.Sleep(leavingTime / 10) {
		peers, err := c.Peers()
		if !slices.ContainsFunc(peers, func(p node.Peer) bool { return p.Role != node.Control && p.Generation == o.Generation }) {
			return err
		}
	}
	return fmt.Errorf("%w by %s, whose proxies are connected; give this proxy their settings, or stop them", ErrNotOurs, o)
}
