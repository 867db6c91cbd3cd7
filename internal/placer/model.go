// Package placer owns the HTTP service that chooses a host for each VM, and that
// service's keys in Redis. It never touches a proxy's directory, or the hosts themselves.
//
// Redis holds the records of hosts and VMs, counters of what the VMs take, and
// a log of changes. Each placer follows the log into a fleet of its own, and
// decides there. A decision becomes a txn: the records to write, and the facts
// that made it safe. Redis checks those and writes in one script, or reports a
// conflict, and the placer catches up and decides again.
package placer

import (
	"maps"
	"math"
	"slices"
)

// Amounts says how much of each resource. One that is absent is zero.
type Amounts map[string]int64

// Labels describe a host, or the hosts that a VM may use.
type Labels map[string]string

// HostSpec is what the caller says of a host.
type HostSpec struct {
	Capacity   Amounts            `json:"capacity"`
	Reserved   Amounts            `json:"reserved,omitempty"`
	Overcommit map[string]float64 `json:"overcommit,omitempty"`
	Labels     Labels             `json:"labels,omitempty"`
}

// usable is what VMs may take. It counts in thousandths, since 100 × 1.15 is under 115 in floating point.
func (s HostSpec) usable() Amounts {
	usable := make(Amounts, len(s.Capacity))
	for name, n := range s.Capacity {
		thousandths := int64(math.Round(max(1, s.Overcommit[name]) * 1000))
		usable[name] = (n - s.Reserved[name]) * thousandths / 1000
	}
	return usable
}

// hostRecord is a host as stored.
type hostRecord struct {
	HostSpec
	Cordoned bool `json:"cordoned"`
}

// Host is a host as the API shows it. Used and VMs include the room held by moves.
type Host struct {
	Name string `json:"name"`
	hostRecord
	Usable Amounts `json:"usable"`
	Used   Amounts `json:"used"`
	VMs    int     `json:"vms"`
}

// The rules of a Group.
const (
	Affinity     = "affinity"
	AntiAffinity = "anti-affinity"
)

// Group binds VMs together or apart. A domain is a host or, with Per, the hosts
// that share a value of that label. Every member must state the same Group.
type Group struct {
	Name string `json:"name"`
	Rule string `json:"rule"`
	Per  string `json:"per,omitempty"`
	Max  int64  `json:"max,omitempty"` // members a domain, under AntiAffinity
}

// VMSpec is what the caller asks for a VM.
type VMSpec struct {
	Resources Amounts `json:"resources"`
	Requires  Labels  `json:"requires,omitempty"`
	Group     Group   `json:"group,omitzero"`
}

func (s VMSpec) equal(o VMSpec) bool {
	return maps.Equal(s.Resources, o.Resources) && maps.Equal(s.Requires, o.Requires) && s.Group == o.Group
}

// pins returns the labels that the VM's host may not change.
func (s VMSpec) pins() []string {
	labels := slices.Collect(maps.Keys(s.Requires))
	if s.Group.Per != "" && s.Requires[s.Group.Per] == "" {
		labels = append(labels, s.Group.Per)
	}
	return labels
}

// vmRecord is a VM as stored.
type vmRecord struct {
	Host     string `json:"host"`
	MovingTo string `json:"moving_to,omitempty"`
	VMSpec
}

// hosts returns the hosts on which the VM takes room.
func (r vmRecord) hosts() []string {
	if r.MovingTo == "" {
		return []string{r.Host}
	}
	return []string{r.Host, r.MovingTo}
}

// VM is a VM as the API shows it.
type VM struct {
	ID string `json:"id"`
	vmRecord
}

// Move is a planned move. Until it is confirmed or cancelled, its VM takes room on both hosts.
type Move struct {
	VM   string `json:"vm"`
	From string `json:"from"`
	To   string `json:"to"`
}
