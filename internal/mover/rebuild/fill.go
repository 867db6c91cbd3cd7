package rebuild

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

// Job names a rebuild in its reports of progress.
const Job = "rebuild"

// reserveStep is how many entries the directory makes room for in one session.
const reserveStep = 30_000

// filler takes a rebuild from the takeover to its end. It holds the lease only to merge keys, and to record how far it has come.
type filler struct {
	m     *protocol.Manager
	ctx   context.Context
	hold  func(func(*protocol.Session) error) error
	paced bool // clients are being served

	keys, scanned, reserved int64
}

func (f *filler) run() error {
	started := time.Now()
	ctx, closeConnections := context.WithCancel(f.ctx)
	defer closeConnections()
	f.ctx = ctx
	if f.m.Grouped() {
		return f.runOnGroups()
	}
	var doubtful store.Topology // that have been scanned; they keep their stage to the end, since each may have the others' keys
	for first := true; len(doubtful) == 0; first = false {
		state, err := f.m.Store.State(f.ctx, 0)
		if err != nil || state.Ready {
			return err
		}
		due := Due(state.Nodes)
		if len(due) == 0 || state.Nodes.Ring() != "" { // the keys are where the ring says, and adopting them is the operator's choice
			break
		}
		if first {
			if err := f.prepare(state.Nodes); err != nil {
				return err
			}
		}
		if err := f.fillFrom(due); err != nil {
			return err
		}
		doubtful = due.AtStage(store.Doubtful)
	}
	return f.hold(func(s *protocol.Session) error {
		if !isComplete(s.Nodes(), doubtful) {
			return nil
		}
		if err := finish(s); err != nil {
			return err
		}
		s.Logger.Info("rebuilt the directory", "keys", f.scanned, "took", time.Since(started).Round(time.Millisecond))
		return nil
	})
}

// prepare frees what earlier generations left in the directory.
func (f *filler) prepare(nodes store.Topology) error {
	if errs := f.m.TryAll(f.ctx, Due(nodes)...); !slices.Contains(errs, nil) {
		return errs[0]
	}
	f.keys = countKeys(f.ctx, f.m.Env, nodes)
	f.m.Logger.Info("rebuilding the directory from the nodes", "nodes", len(nodes.AtStage(store.Trusted, store.Doubtful)), "keys", f.keys)
	f.report()
	return f.m.Store.Purge(f.ctx)
}

// reserve makes room in the directory for the keys, which is quicker than to let it grow.
func (f *filler) reserve() error {
	units := min(f.keys, 1<<min(f.m.Naming.Bits, 62)) // unit_bits bounds their number
	step := int64(reserveStep)
	if !f.paced {
		step = units
	}
	for f.reserved < units {
		f.reserved = min(f.reserved+step, units)
		start := time.Now()
		if err := f.hold(func(s *protocol.Session) error { return s.Reserve(f.reserved) }); err != nil {
			return err
		}
		f.rest(start)
		f.report()
	}
	return nil
}

// fillFrom scans nodes, and merges what they have of other nodes' units. One that fails does not stop the others.
func (f *filler) fillFrom(nodes store.Topology) (failures error) {
	var scans []*scan
	for _, n := range nodes {
		sc := &scan{node: n}
		sc.conn, sc.err = f.dial(n)
		scans = append(scans, sc)
	}
	// No new tag can be written until the others are all known, and finding those takes a fraction of the time.
	if naming := f.m.Naming; f.paced && naming.Bits == 64 && (naming.HashTag != "" || len(naming.PinPrefixes) > 0) {
		first := slices.DeleteFunc(slices.Clone(scans), func(sc *scan) bool { return sc.node.Rebuild.Stage != store.Trusted || sc.node.Rebuild.Groups })
		if err := f.pass(first, groupsOnly); err != nil {
			return err
		}
	}
	if err := f.reserve(); err != nil {
		return err
	}
	if err := f.pass(scans, allLeft); err != nil {
		return err
	}
	for _, sc := range scans {
		failures = errors.Join(failures, env.NodeError(sc.node, sc.err))
	}
	return failures
}

// dial opens a connection that closes when the run ends. It leads to the server that was taken over.
func (f *filler) dial(n store.Node) (*node.Conn, error) {
	c, err := f.m.Dial(f.ctx, n)
	if err == nil && c.RunID != n.RunID {
		return nil, restarted(f.ctx, f.m.Env, n)
	}
	return c, err
}

// pass scans nodes once, and records how far the trusted ones have come. A node's own failure is left in its scan.
func (f *filler) pass(scans []*scan, what scope) error {
	scans = slices.DeleteFunc(slices.Clone(scans), func(sc *scan) bool { return sc.err != nil })
	for _, sc := range scans {
		sc.begin(what, f.m.Naming)
	}
	if err := f.recordAll(scans); err != nil {
		return err
	}
	for _, sc := range scans {
		if sc.err == nil {
			sc.err = f.mergeAll(sc)
		}
		if sc.err == nil && sc.node.Rebuild.Stage == store.Trusted {
			sc.node.Rebuild.Groups = true
			sc.err = f.hold(func(s *protocol.Session) error { return markScanned(s, sc.node, what) })
		}
	}
	return nil
}

func markScanned(s *protocol.Session, scanned store.Node, what scope) error {
	n, live := s.Nodes().ByID(scanned.ID)
	if !live || n.Addr != scanned.Addr {
		return nil
	}
	n.Rebuild.Groups = true
	if what == allLeft {
		n.Rebuild.Stage = store.Scanned
	}
	return s.SetNodes(s.Nodes().With(n))
}

// isComplete reports whether every key has an entry, given the doubtful nodes that have been scanned.
func isComplete(nodes, doubtful store.Topology) bool {
	if nodes.Ring() != "" {
		return len(nodes.AtStage(store.Missing)) == 0
	}
	return !slices.ContainsFunc(nodes.AtStage(store.Missing, store.Trusted, store.Doubtful), func(n store.Node) bool {
		_, scanned := doubtful.ByID(n.ID)
		return !scanned
	})
}

// finish takes the doubt out of the seals, and declares the directory complete. A node that misses this is only doubted again.
func finish(s *protocol.Session) error {
	nodes := slices.Clone(s.Nodes())
	var cleared store.Topology
	for i := range nodes {
		n := &nodes[i]
		if n.Live() && n.Duplicates && !n.Rebuild.Conflicts && n.Ring == "" {
			n.Duplicates = false
			cleared = append(cleared, *n)
		}
		n.Rebuild = store.Takeover{}
	}
	cleared = s.Reachable(s.Ctx, cleared)
	if err := s.Seals.WriteAll(nodes, cleared); err != nil {
		return err
	}
	s.Seals.DeleteLegacy(nodes)
	return s.EndRebuild(nodes)
}

// rest leaves the nodes and the directory to the clients, for half as long as some work took.
func (f *filler) rest(start time.Time) {
	if f.paced {
		wakeup.Sleep(f.ctx, min(time.Since(start)/2, 50*time.Millisecond), nil)
	}
}

func (f *filler) report() {
	if f.paced || f.m.Grouped() {
		f.m.Reporter.Report(report.Moving{Job: Job, Proxy: f.m.Name, Done: f.scanned, Total: max(f.keys, f.scanned)})
	}
}
