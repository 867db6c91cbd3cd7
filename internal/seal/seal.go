// Package seal is what each node remembers of its pool, so that the nodes can
// vouch for a directory, or show that it is old or foreign.
//
// A seal is kept in function libraries, which eviction and FLUSHALL spare and
// which follow the node's data into its snapshots and replicas. This package
// reads, writes and judges seals. It knows nothing of leases or of clients.
package seal

import (
	"encoding/binary"
	"fmt"
	"slices"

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
	Generation string `json:"generation"`
	Node       string `json:"node"` // its name
	Addr       string `json:"addr"`
	RunID      string `json:"run_id"`   // under which it was last known to hold no strays
	Revision   int    `json:"revision"` // of the topology stored beside this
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
	Generation string `json:"generation"`
	Position   uint64 `json:"position"`       // in the directory's log
	Move       *Move  `json:"move,omitempty"` // nil unless one is under way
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

// Has reports whether a unit is part of the move.
func (m *Move) Has(u store.Unit) bool {
	for rest := m.Units; len(rest) >= 8; rest = rest[8:] {
		if store.Unit(binary.BigEndian.Uint64(rest)) == u {
			return true
		}
	}
	return false
}

// Seal is what a node remembers, apart from the topology. A part that is missing or damaged is nil.
type Seal struct {
	Owner   *Owner
	Barrier *Barrier
}

func (o *Owner) String() string {
	return fmt.Sprintf("pool %q (directory %q, redis_db %d, %s)", o.Pool, o.Directory, o.DB, o.Naming)
}
