package rebuild

import (
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/check"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// fenceGrace is how long the proxies of a lost generation have to finish their commands. The whole pool waits meanwhile.
const fenceGrace = 400 * time.Millisecond

// TakeOver makes the missing nodes that answer this generation's. Each is sealed before it is
// fenced, so a proxy of another generation either is found, or reads the seal when it dials.
func TakeOver(s *protocol.Session) error {
	if s.Ready() {
		return nil
	}
	deadline := time.Now().Add(min(s.Patience, fenceGrace))
	arrivals, err := discover(s)
	if err != nil {
		return err
	}
	if protocol.ChangingAddress(s.Nodes()) {
		if err := s.FinishAddressChanges(); err != nil {
			return err
		}
		return TakeOver(s)
	}
	if len(arrivals) == 0 {
		return nil
	}
	// The entries come first, since the new seals no longer name the moves.
	nodes, arrived, err := recordEvidence(s, arrivals)
	if err != nil {
		return err
	}
	if err := s.Seals.WriteAll(nodes, arrived); err != nil {
		return err
	}
	for _, a := range arrivals {
		admitted := inherited(s.Env, a.seal) && a.seal.Owner.Fits(s.Options.Naming)
		if err := s.Barrier.FenceOtherGenerations(a.conn, deadline, admitted); err != nil {
			return env.NodeError(a.node, err)
		}
	}
	if err := loadScripts(s, arrivals); err != nil {
		return err
	}
	return s.SetNodes(nodes)
}

// recordEvidence writes what the arrivals' seals show of where units are. It returns what withStages does.
func recordEvidence(s *protocol.Session, arrivals []arrival) (nodes, arrived store.Topology, err error) {
	if isGrouped(s, arrivals) {
		nodes, arrived, table := withHoldings(s, arrivals)
		return nodes, arrived, s.SetTable(table, nil)
	}
	for _, a := range arrivals {
		if err := a.whole.RemoveHoldings(a.conn); err != nil && !node.IsReply(err) { // they only take room
			return nil, nil, env.NodeError(a.node, err)
		}
	}
	nodes, arrived = withStages(s.Env, s.Nodes(), arrivals)
	return nodes, arrived, s.Swap(interruptedMoves(nodes, arrivals))
}

// withStages returns the topology as it is once the arrivals are taken over, and their part of it.
func withStages(e *env.Env, before store.Topology, arrivals []arrival) (nodes, arrived store.Topology) {
	late := len(takenOver(before)) > 0
	// Keys from elsewhere may belong with any node's, so they cast doubt on all.
	mixed := len(before.AtStage(store.Doubtful)) > 0 || slices.ContainsFunc(arrivals, func(a arrival) bool { return a.foreign(e) })
	former := formerGeneration(arrivals)
	nodes = slices.Clone(before)
	for i := range nodes {
		n := &nodes[i]
		at := slices.IndexFunc(arrivals, func(a arrival) bool { return a.node.Name == n.Name })
		if at < 0 {
			if n.Live() && n.Rebuild.Stage == store.Missing {
				n.RunID = "" // so that no proxy takes it for clean
			}
			continue
		}
		a := arrivals[at]
		moving := len(a.seal.Barrier.Moves()) > 0
		n.RunID = a.conn.RunID
		n.Rebuild = store.Takeover{Stage: store.Trusted}
		// The other end of a late node's move may have seen it through, and have been serving those keys.
		if !a.empty && (mixed || !a.clean() || late && moving) {
			n.Rebuild.Stage = store.Doubtful
		} else if !late && !mixed && a.clean() && !a.foreign(e) && a.seal.Owner.Node == n.Name && a.seal.Barrier.Generation == former {
			n.Rebuild.Generation, n.Rebuild.Position = former, a.seal.Barrier.Position
		}
		n.Duplicates = n.Rebuild.Stage == store.Doubtful || moving && !a.empty || n.Ring != "" // a ring ignores the copies that are off it
		arrived = append(arrived, *n)
	}
	return nodes, arrived
}

// foreign reports whether the node has keys that this directory did not place, or placed by other settings.
func (a arrival) foreign(e *env.Env) bool {
	o := a.seal.Owner
	return !a.empty && (!inherited(e, a.seal) || o.Naming != e.Identity.Naming || o.Generation == seal.Disowned)
}

// clean reports whether the seal shows that the node has no stray, apart from the moves that it names.
func (a arrival) clean() bool {
	o, b := a.seal.Owner, a.seal.Barrier
	return o != nil && o.RunID == a.conn.RunID && !o.Duplicates && b != nil && b.Generation == o.Generation
}

// formerGeneration returns the one that every seal names, or "" if they differ.
func formerGeneration(arrivals []arrival) (generation string) {
	for _, a := range arrivals {
		if o := a.seal.Owner; o != nil && generation == "" {
			generation = o.Generation
		} else if o != nil && o.Generation != generation {
			return ""
		}
	}
	return generation
}

// interruptedMoves returns an Unmerged entry for each unit that a seal shows between two nodes.
// It names the destination, which had room for the unit, while the source may be full.
func interruptedMoves(nodes store.Topology, arrivals []arrival) (swaps []store.Swap) {
	running := func(runID string) uint32 {
		if i := slices.IndexFunc(nodes, func(n store.Node) bool { return n.Live() && n.RunID == runID }); i >= 0 {
			return nodes[i].ID
		}
		return 0
	}
	for _, a := range arrivals {
		for _, move := range a.seal.Barrier.Moves() {
			entry := store.Entry{Node: a.node.ID, Mark: store.Unmerged}
			if from, to := running(move.FromRun), running(move.ToRun); from != 0 && to != 0 {
				entry.Node, entry.Arg = to, uint64(from)
			}
			for _, u := range move.List() {
				swaps = append(swaps, store.Swap{Unit: u, New: entry})
			}
		}
	}
	return swaps
}

// loadScripts gives the arrivals that are new, or have restarted, the scripts and functions of those that have run on.
func loadScripts(s *protocol.Session, arrivals []arrival) error {
	unchanged := takenOver(s.Nodes())
	var changed []arrival
	for _, a := range arrivals {
		if o := a.seal.Owner; o != nil && o.RunID == a.conn.RunID {
			a.node.RunID = o.RunID
			unchanged = append(unchanged, a.node)
		} else {
			changed = append(changed, a)
		}
	}
	if len(unchanged) == 0 {
		return nil
	}
	for _, a := range changed {
		if err := check.LoadScripts(s, a.node, a.conn, unchanged); err != nil {
			return env.NodeError(a.node, err)
		}
	}
	return nil
}
