package mover

import "github.com/ideaproxy/ideaproxy/internal/printable"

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

	Aside Kind = "aside" // a copy that no other node has, taken out of service until an operator restores or discards it
	Kept  Kind = "kept"  // the same, but the pool serves another value, or an operator's fix took it out; not a problem

	OffRing   Kind = "off-ring"  // an adoption set aside a copy on a node that the ring does not give its key
	Bystander Kind = "bystander" // a node has other clients, and one may be twemproxy
)

const (
	maxFindings = 100 // listed of each kind; all are counted
)

// Finding is something that an operator should know.
type Finding struct {
	Kind   Kind   `json:"kind"`
	Key    string `json:"key,omitempty"` // as [printable.Key] gives it
	Node   string `json:"node"`
	Bytes  int64  `json:"bytes,omitempty"`
	Detail string `json:"detail,omitempty"`
}

// Findings is a bounded list.
type Findings struct {
	Counts map[Kind]int64 `json:"counts,omitempty"`
	List   []Finding      `json:"findings,omitempty"`
}

func (f *Findings) add(finding Finding) {
	if f.Counts == nil {
		f.Counts = map[Kind]int64{}
	}
	if f.Counts[finding.Kind]++; f.Counts[finding.Kind] > maxFindings {
		return
	}
	if finding.Kind != Unavailable && finding.Kind != Bystander {
		finding.Key = printable.Key(finding.Key)
	}
	f.List = append(f.List, finding)
}
