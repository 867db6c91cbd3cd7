// Package report owns what jobs tell an operator: findings, progress and counters.
// It is plain data, and touches neither the nodes nor the directory.
package report

import (
	"sync/atomic"

	"github.com/ideaproxy/ideaproxy/internal/printable"
)

// Kind is a kind of Finding.
type Kind string

// The kinds.
const (
	Skipped     Kind = "skipped"     // a rebalance left a unit that is over the size limit
	Oversized   Kind = "oversized"   // a drain moved one
	Unavailable Kind = "unavailable" // a node was down or dirty, and took no part

	Orphan    Kind = "orphan"    // a key with no entry
	Stray     Kind = "stray"     // a key whose entry names a node that lacks it
	Duplicate Kind = "duplicate" // a key whose entry names a node that has it too
	Conflict  Kind = "conflict"  // a copy of a key that a rebuild found with different values
	Collision Kind = "collision" // a plain key with the unit of another, which a move would strand

	Aside Kind = "aside" // a copy that no other node has, quarantined until an operator restores or discards it
	Kept  Kind = "kept"  // the same, but the pool serves another value, or an operator's fix took it out; not a problem

	OffRing   Kind = "off-ring"  // an adoption renamed a copy on a node that the ring does not give its key
	Bystander Kind = "bystander" // a node has other clients, and one may be twemproxy
)

// Finding is something that an operator should know.
type Finding struct {
	Kind   Kind   `json:"kind"`
	Key    string `json:"key,omitempty"` // as [printable.Key] gives it
	Node   string `json:"node"`
	Bytes  int64  `json:"bytes,omitempty"`
	Detail string `json:"detail,omitempty"`
}

const maxListed = 100 // findings of each kind

// Findings counts every finding, and lists the first of each kind.
type Findings struct {
	Counts map[Kind]int64 `json:"counts,omitempty"`
	List   []Finding      `json:"findings,omitempty"`
}

// Add takes a finding with its key as the node has it.
func (f *Findings) Add(finding Finding) {
	if f.Counts == nil {
		f.Counts = map[Kind]int64{}
	}
	f.Counts[finding.Kind]++
	if f.Counts[finding.Kind] > maxListed {
		return
	}
	if finding.Kind != Unavailable && finding.Kind != Bystander { // these have no key
		finding.Key = printable.Key(finding.Key)
	}
	f.List = append(f.List, finding)
}

// AddUnavailable says why a node took no part.
func (f *Findings) AddUnavailable(node string, cause error) {
	f.Add(Finding{Kind: Unavailable, Node: node, Detail: cause.Error()})
}

// Progress is told how far a job has come. Total is 0 when unknown.
type Progress func(stage string, done, total int64)

// Counters count the work of a proxy's movers.
type Counters struct {
	Moved, Gathers, Fences, Swept atomic.Int64
}

// Moving is a drain or a rebalance in progress.
type Moving struct {
	Job   string `json:"job"` // "drain" or "rebalance"
	Proxy string `json:"proxy"`
	From  string `json:"from"` // the nodes of its latest batch
	To    string `json:"to"`
	Done  int64  `json:"done"` // in the measure of the pool's balance
	Total int64  `json:"total"`
}

// Reporter shows other proxies what this one is moving. It may lose any report.
type Reporter interface {
	Report(Moving)
	Clear()
}
