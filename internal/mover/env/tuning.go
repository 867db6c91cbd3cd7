package env

import "time"

// Tuning holds what only tests change. The zero value is right.
type Tuning struct {
	// Patience is how long a silent proxy has before it is fenced. Raising it
	// lengthens the wait on marked units; lowering it cuts off slow proxies.
	Patience time.Duration
	// LeaseTTL is how long a dead mover's marks stand.
	LeaseTTL time.Duration
	// ServeAtOnce has even a small pool serve before its rebuild has scanned it.
	ServeAtOnce bool
	// PieceBytes has smaller keys go in pieces, and in pieces of that size.
	PieceBytes int64
	// OnStep is called after each step, so that a test can stop there.
	OnStep func(Step)
	// NoFence trusts silent proxies. It loses writes, and proves that tests notice.
	NoFence bool
	// Omit takes out one safeguard, to prove that the explorer of interleavings notices.
	Omit Omission
}

// Omission is a safeguard that a test takes out. Each one loses writes.
type Omission string

// The omissions.
const (
	OmitLeaseProof  Omission = "lease proof"  // a barrier counts although its lease has passed to another
	OmitServerProof Omission = "server proof" // a scan counts although the node is now another server
	OmitFormerFence Omission = "former fence" // a node's old address is not fenced
	OmitStrangers   Omission = "strangers"    // a barrier in a grouped pool overlooks proxies that are not registered

)

// Step is a point in a mover's work.
type Step string

// The steps of a move, in order, then those of other work.
const (
	Marked    Step = "marked"
	Quiet     Step = "quiet"
	Dumped    Step = "dumped"
	Staged    Step = "staged" // a piece of a large key is written
	Copied    Step = "copied"
	Committed Step = "committed"
	Deleted   Step = "deleted"

	HalfDone       Step = "halfDone"       // a large batch is partly marked, or partly unmarked
	Listed         Step = "listed"         // a node was scanned for the keys of its groups
	SweepScanned   Step = "sweepScanned"   // a sweep has scanned the nodes, and marked nothing yet
	SweepMarked    Step = "sweepMarked"    // dead entries are marked, and not yet dropped
	SweepRescanned Step = "sweepRescanned" // it has scanned them again
	Walked         Step = "walked"         // a regroup has compared every entry with its plan
	Scanned        Step = "scanned"        // a rebuild recorded a batch of units
)

// Reached tells a test that a step is done, unless it has no name.
func (t Tuning) Reached(step Step) {
	if t.OnStep != nil && step != "" {
		t.OnStep(step)
	}
}
