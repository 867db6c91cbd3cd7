// Package regroup owns the two ways in which a running pool gets a table of groups: a regroup of
// one that has an entry for each key, and the upgrade of one whose groups were claimed one by one.
//
// A regroup deals a table as a plan, and the pool stays as it is while its keys are moved to where the plan says.
// So a crash, or the loss of the directory, meets nothing new. At the end the entries that are still off the plan become overrides.
package regroup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/homing"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/mover/sweep"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// Job names a regroup in its reports of progress.
const Job = "regroup"

// maxRounds is how often the nodes are scanned before the overrides that would be left are found to be too many.
const maxRounds = 3

// Options steer a regroup.
type Options struct {
	homing.Options
	Bits   int  `json:"bits"`   // the pool's new unit_bits; 0 is that of an interrupted regroup, or else 16
	Cancel bool `json:"cancel"` // give up an interrupted one
}

// Report is the outcome of a regroup. In a dry run its counts are what they would be.
type Report struct {
	Bits      int   `json:"bits"`      // 0 after a cancellation
	Already   bool  `json:"already"`   // the pool was grouped, so only its overrides were sent home
	Scanned   int64 `json:"scanned"`   // keys
	Moved     int64 `json:"moved"`     // keys
	Overrides int   `json:"overrides"` // that the pool is left with
	report.Findings
}

// Run changes a pool to groups, or carries on with that. In a pool that has them, it sends the overrides home.
func Run(ctx context.Context, m *protocol.Manager, o Options, progress report.Progress) (Report, error) {
	nodes, err := m.Topology(ctx)
	switch err = cmp.Or(o.Check(), err); {
	case err != nil:
		return Report{}, err
	case o.Bits != 0 && (o.Bits < group.MinBits || o.Bits > group.MaxBits):
		return Report{}, fmt.Errorf("bits must be %d to %d, not %d", group.MinBits, group.MaxBits, o.Bits)
	case m.Grouped():
		return sendOverridesHome(ctx, m, o, progress)
	case m.Naming.Bits != 64:
		return Report{}, fmt.Errorf("only a pool with unit_bits 64 can be regrouped, and this one has %d", m.Naming.Bits)
	case o.Cancel:
		return Report{}, cancel(ctx, m, o.DryRun)
	}
	r := &regroup{m: m, ctx: ctx, o: o, progress: progress, sender: homing.NewSender(ctx, m, o.Options)}
	r.sender.OnBatch = r.reportBatch
	defer m.Reporter.Clear()
	err = r.run(nodes)
	r.result.Moved, r.result.Findings = r.sender.Moved, r.sender.Findings
	return r.result, err
}

func sendOverridesHome(ctx context.Context, m *protocol.Manager, o Options, progress report.Progress) (Report, error) {
	if o.Cancel || o.Bits != 0 && o.Bits != m.Cut.Bits() {
		return Report{}, fmt.Errorf("the pool is grouped already, with unit_bits %d", m.Cut.Bits())
	}
	sent, err := homing.SendAll(ctx, m, o.Options, progress)
	r := Report{Bits: m.Cut.Bits(), Already: true, Moved: sent.Moved, Findings: sent.Findings}
	if err != nil {
		return r, err
	}
	r.Overrides = m.Mirror.Copy().Table.Overrides()
	if o.DryRun {
		r.Overrides -= int(sent.Dropped)
	}
	return r, nil
}

func cancel(ctx context.Context, m *protocol.Manager, dryRun bool) error {
	return m.HoldReady(ctx, func(s *protocol.Session) error {
		if s.Plan() == nil {
			return errors.New("no regroup is under way")
		}
		if dryRun {
			return nil
		}
		return s.SetPlan(nil)
	})
}

// regroup is one run of the job, on a pool that has an entry for each key.
type regroup struct {
	m        *protocol.Manager
	ctx      context.Context
	o        Options
	progress report.Progress
	sender   *homing.Sender
	result   Report

	plan       *group.Table
	nodes      store.Topology // the live ones, as of the plan
	done, keys int64          // of the round; keys is by the nodes' own counts
}

func (r *regroup) run(nodes store.Topology) error {
	if err := r.countKeys(nodes); err != nil {
		return err
	}
	if err := r.m.HoldRecovered(r.ctx, r.makePlan); err != nil {
		return err
	}
	r.result.Bits = r.plan.Cut().Bits()
	for round := 1; ; round++ {
		r.done = 0
		r.result.Overrides = 0
		r.sender.Findings = report.Findings{}
		for _, n := range r.nodes {
			if err := r.sendHome(n); err != nil {
				return err
			}
		}
		r.result.Scanned += r.done
		r.result.Overrides += int(r.sender.Counts[report.Skipped])
		if r.o.DryRun {
			return nil
		}
		// An entry that has no key would become an override.
		if _, err := sweep.Run(r.ctx, r.m, false, r.progress); err != nil {
			return err
		}
		err := r.finish()
		if again := errors.Is(err, protocol.ErrOverrideLimit) || errors.Is(err, store.ErrForgotten); !again || round == maxRounds {
			return err
		}
	}
}

// countKeys fails unless every node can take part.
func (r *regroup) countKeys(nodes store.Topology) error {
	live := nodes.Live()
	loads := make([]node.Load, len(live))
	errs := r.m.VisitAll(r.ctx, live, func(i int, c *node.Conn) (err error) {
		loads[i], err = c.Load()
		return cmp.Or(err, env.RequireClean(live[i], c))
	})
	for _, load := range loads {
		r.keys += load.Keys
	}
	if err := cmp.Or(errs...); err != nil {
		return fmt.Errorf("a regroup needs every node: %w", err)
	}
	return nil
}

// makePlan deals the groups. It keeps the plan of an interrupted regroup, so that no key moves twice.
func (r *regroup) makePlan(s *protocol.Session) error {
	if err := requireNoOlderProxies(s); err != nil {
		return err
	}
	r.nodes = s.Nodes().Live()
	if i := slices.IndexFunc(r.nodes, func(n store.Node) bool { return n.State != store.Active }); i >= 0 {
		return fmt.Errorf("node %s is being drained; finish that first", r.nodes[i].Name)
	}
	r.plan = s.Plan()
	if r.plan == nil || r.o.Bits != 0 && r.o.Bits != r.plan.Cut().Bits() {
		r.plan = group.New(group.NewCut(cmp.Or(r.o.Bits, group.MinBits), true))
	}
	r.plan = r.plan.With(r.plan.Deal(r.plan.GroupsOff(r.nodes), r.nodes))
	if r.o.DryRun {
		return nil
	}
	return s.SetPlan(r.plan)
}

// homeOf returns the node that the plan gives a unit. A few have a number that the table would take for a group's.
func (r *regroup) homeOf(u store.Unit) uint32 { return r.plan.Entry(r.plan.Cut().Name(nil, u)).Node }
