// Package mover is the entry point for all that changes a pool: its nodes, and where its units live.
// It owns nothing but the list of jobs, and touches no server itself.
//
// Each job is a package below this one, and is described there. Jobs decide what should happen, and package protocol
// makes it happen safely. Below that are env (settings and dialling), keyspace (reading a node) and report (findings).
package mover

import (
	"context"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/mover/adopt"
	"github.com/ideaproxy/ideaproxy/internal/mover/check"
	"github.com/ideaproxy/ideaproxy/internal/mover/conflict"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/gather"
	"github.com/ideaproxy/ideaproxy/internal/mover/homing"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/membership"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/quarantine"
	"github.com/ideaproxy/ideaproxy/internal/mover/rebalance"
	"github.com/ideaproxy/ideaproxy/internal/mover/rebuild"
	"github.com/ideaproxy/ideaproxy/internal/mover/regroup"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/mover/sweep"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// Mover works on one generation of a directory. It is safe for concurrent use.
type Mover struct{ manager *protocol.Manager }

// New returns a Mover, which does nothing until asked.
func New(s *store.Store, o env.Options) *Mover { return &Mover{protocol.NewManager(s, o)} }

// Close gives the work under the lease the grace period to finish, then ends all work.
func (m *Mover) Close(grace time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), grace)
	defer cancel()
	m.manager.Close(ctx)
}

// CloseAfterSession is Close with a grace period that lasts as long as ctx.
func (m *Mover) CloseAfterSession(ctx context.Context) { m.manager.Close(ctx) }

// Recover starts a rebuild, or finishes what a dead or failed mover left: a change of address, or a move.
func (m *Mover) Recover(ctx context.Context) error {
	return m.manager.Recover(ctx, func(s *protocol.Session) error { return rebuild.Begin(m.manager, s) })
}

// TakeOver brings into a rebuild the nodes that were down when it began.
func (m *Mover) TakeOver(ctx context.Context) error { return m.manager.Hold(ctx, rebuild.TakeOver) }

// Fill scans the nodes of a rebuild while the pool serves, and ends it once it has had them all.
func (m *Mover) Fill(ctx context.Context) error { return rebuild.Fill(ctx, m.manager) }

// Settle merges the copies of some plain keys, ahead of a rebuild's scan.
func (m *Mover) Settle(ctx context.Context, keys []string) error {
	return rebuild.Settle(ctx, m.manager, keys)
}

// Everywhere runs f on each node in turn, while no key is between two of them.
func (m *Mover) Everywhere(ctx context.Context, f func(*node.Conn) error) error {
	return m.manager.Everywhere(ctx, f)
}

// Add puts an empty node in the pool, or changes a live node's weight or address.
func (m *Mover) Add(ctx context.Context, n store.Node, o membership.AddOptions) error {
	return membership.Add(ctx, m.manager, n, o)
}

// Caveats returns what cannot move between a server and the pool's nodes of other versions.
func (m *Mover) Caveats(ctx context.Context, n store.Node) []string {
	return membership.Caveats(ctx, m.manager.Env, n)
}

// Eject gives up the keys of a node that does not answer.
func (m *Mover) Eject(ctx context.Context, n store.Node) error {
	return membership.Eject(ctx, m.manager, n)
}

// Readmit brings back an ejected node, empty.
func (m *Mover) Readmit(ctx context.Context, n store.Node) error {
	return membership.Readmit(ctx, m.manager, n)
}

// Drain empties a node and retires it.
func (m *Mover) Drain(ctx context.Context, name string, o rebalance.Options, progress report.Progress) (rebalance.Report, error) {
	return rebalance.Drain(ctx, m.manager, name, o, progress)
}

// Rebalance moves what is over each node's share to the others.
func (m *Mover) Rebalance(ctx context.Context, o rebalance.Options, progress report.Progress) (rebalance.Report, error) {
	return rebalance.Run(ctx, m.manager, o, progress)
}

// Gather brings keys to one node, and pins them.
func (m *Mover) Gather(ctx context.Context, r gather.Request) error {
	return gather.Run(ctx, m.manager, r)
}

// Move takes a key's unit to the named node, and pins it.
func (m *Mover) Move(ctx context.Context, key, name string, consent protocol.Consent) error {
	return gather.MoveKey(ctx, m.manager, key, name, consent)
}

// Sweep drops the entries that have no key.
func (m *Mover) Sweep(ctx context.Context, dryRun bool, progress report.Progress) (sweep.Report, error) {
	return sweep.Run(ctx, m.manager, dryRun, progress)
}

// Check compares every node with the directory.
func (m *Mover) Check(ctx context.Context, fix bool, progress report.Progress) (check.Report, error) {
	return check.Run(ctx, m.manager, fix, progress)
}

// Clean opens a dirty node to new keys again.
func (m *Mover) Clean(ctx context.Context, name string) error {
	return check.Clean(ctx, m.manager, name)
}

// SealNodes begins the upgrade of a directory that the caller has reason to believe.
func (m *Mover) SealNodes(ctx context.Context) error {
	return m.manager.HoldReady(ctx, check.BeginUpgrade)
}

// Upgrade brings the directory to format 2, or abandons it if it is wrong.
func (m *Mover) Upgrade(ctx context.Context) error { return check.Upgrade(ctx, m.manager) }

// Resolve keeps the named node's value of a key, and deletes the others.
func (m *Mover) Resolve(ctx context.Context, key, keep string) error {
	return conflict.Resolve(ctx, m.manager, key, keep)
}

// EndConflicts serves again the units whose keys no longer differ.
func (m *Mover) EndConflicts(ctx context.Context) error { return conflict.MergeAll(ctx, m.manager) }

// Restore serves again the copies that were set aside.
func (m *Mover) Restore(ctx context.Context, o quarantine.RestoreOptions, progress report.Progress) (quarantine.Report, error) {
	return quarantine.Restore(ctx, m.manager, o, progress)
}

// Discard deletes the copies that were set aside.
func (m *Mover) Discard(ctx context.Context, dryRun bool, progress report.Progress) (quarantine.Report, error) {
	return quarantine.Discard(ctx, m.manager, dryRun, progress)
}

// Regroup changes a pool with an entry for each key to groups. In a grouped pool it sends the overrides home.
func (m *Mover) Regroup(ctx context.Context, o regroup.Options, progress report.Progress) (regroup.Report, error) {
	return regroup.Run(ctx, m.manager, o, progress)
}

// DealGroups gives a table to a pool whose groups were claimed one by one.
func (m *Mover) DealGroups(ctx context.Context) error { return regroup.Upgrade(ctx, m.manager) }

// SendHome takes a key's unit back to its group's node, and drops its override.
func (m *Mover) SendHome(ctx context.Context, key string, consent protocol.Consent) error {
	return homing.SendKey(ctx, m.manager, key, consent)
}

// PlaceUnplaced gives other nodes the groups and overrides of those that have left.
func (m *Mover) PlaceUnplaced(ctx context.Context) error { return homing.PlaceAll(ctx, m.manager) }

// Adopt switches the pool from twemproxy's ring to the directory.
func (m *Mover) Adopt(ctx context.Context, dryRun bool, progress report.Progress) (adopt.Report, error) {
	return adopt.Run(ctx, m.manager, dryRun, progress)
}

//nolint:revive // Each alias is documented where its target is declared.
type (
	Options          = env.Options
	Tuning           = env.Tuning
	Step             = env.Step
	Kind             = report.Kind
	Finding          = report.Finding
	Findings         = report.Findings
	Progress         = report.Progress
	Moving           = report.Moving
	Counters         = report.Counters
	Consent          = protocol.Consent
	AddOptions       = membership.AddOptions
	MoveOptions      = rebalance.Options
	MoveReport       = rebalance.Report
	GatherRequest    = gather.Request
	GatherRefusal    = gather.Refusal
	SweepReport      = sweep.Report
	CheckReport      = check.Report
	RestoreOptions   = quarantine.RestoreOptions
	QuarantineReport = quarantine.Report
	AdoptReport      = adopt.Report
	Ring             = adopt.Ring
	RegroupOptions   = regroup.Options
	RegroupReport    = regroup.Report
	HomingOptions    = homing.Options
)

//nolint:revive // Aliases of constants, a line for each family.
const (
	Marked, Quiet, Dumped, Copied, Committed, Deleted = env.Marked, env.Quiet, env.Dumped, env.Copied, env.Committed, env.Deleted
	Walked                                            = env.Walked
	Listed, SweepMarked, Scanned                      = env.Listed, env.SweepMarked, env.Scanned
	Orphan, Stray, Duplicate, Conflict, Collision     = report.Orphan, report.Stray, report.Duplicate, report.Conflict, report.Collision
	Aside, Kept, OffRing, Bystander                   = report.Aside, report.Kept, report.OffRing, report.Bystander
	Skipped, Oversized, Unavailable                   = report.Skipped, report.Oversized, report.Unavailable
	DefaultRate, DefaultMaxBytes                      = rebalance.DefaultRate, rebalance.DefaultMaxBytes
	RegroupJob                                        = regroup.Job
	RebuildJob                                        = rebuild.Job
	DefaultMaxOverrides                               = protocol.DefaultMaxOverrides
	StagingKey                                        = keycopy.StagingKey
	QuarantineFlag                                    = keyspace.QuarantineFlag
)

//nolint:revive // Aliases of errors and functions.
var (
	ErrDirty, ErrAdopting, ErrNotEmpty = env.ErrDirty, env.ErrAdopting, membership.ErrNotEmpty
	ErrOverrideLimit, ErrOlderProxies  = protocol.ErrOverrideLimit, regroup.ErrOlderProxies
	ErrRegrouped                       = env.ErrRegrouped
	Transient                          = env.Transient
	ChangingAddress                    = protocol.ChangingAddress
	Flush                              = protocol.Flush
	LooseTag                           = keyspace.LooseTag
	Exist                              = keyspace.Exist
	DueForScan                         = rebuild.Due
	NewRing                            = adopt.NewRing
)
