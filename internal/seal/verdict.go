package seal

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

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
		return e.judgeOwn(o, n, runID)
	case o.Generation == n.OldSeal:
		return Behind, nil
	case runID == n.RunID:
		return Taken, fmt.Errorf("%w by %s, which has used it since this directory did", ErrNotOurs, o)
	case o.Pool == e.Pool && o.RunID != runID:
		return Restored, nil
	}
	return Replaced, fmt.Errorf("%w by %s; %s", ErrNotOurs, o, cure(o))
}

func (e Expected) judgeOwn(o *Owner, n store.Node, runID string) (Verdict, error) {
	if other, _ := e.Topology.Named(o.Node); o.Node != n.Name && other.Live() {
		return Misplaced, fmt.Errorf("%w as node %q, whose data it has; %s", ErrNotOurs, o.Node, cure(o))
	}
	if o.Node != n.Name || o.RunID != runID || o.Revision != Revision(e.Topology) || n.OldSeal != "" {
		return Behind, nil
	}
	return Current, nil
}

func cure(o *Owner) string {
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
