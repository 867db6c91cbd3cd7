package explorer

import (
	"fmt"
	"slices"
	"strings"
)

// fate is what befalls the first operation at its chosen round trip. Its lease lapses in every case.
type fate string

const (
	paused fate = "pause"  // its proxy stops, with the request on the wire, and goes on later
	killed fate = "kill"   // its proxy dies, and the request arrives later
	slowed fate = "slow"   // the request runs, and only its reply is late: the rest of the proxy works
	cutOff fate = "cutoff" // the request is late, and its proxy reaches the nodes but not the directory
)

var fates = []fate{paused, killed, slowed, cutOff}

// schedule is one interleaving.
type schedule struct {
	first  operation
	trip   string // of the first operation, at which it is held
	fate   fate
	second operation
	late   string // the node to which the third party's writes are delayed
}

// String is the name by which a schedule can be run alone.
func (s schedule) String() string {
	return strings.Join([]string{s.first.name, s.trip, string(s.fate), s.second.name, s.late}, ",")
}

func parseSchedule(name string) (schedule, error) {
	parts := strings.Split(name, ",")
	if len(parts) != 5 {
		return schedule{}, fmt.Errorf("schedule %q: want FIRST,TRIP,FATE,SECOND,NODE", name)
	}
	s := schedule{
		first:  operationNamed(parts[0]),
		trip:   parts[1],
		fate:   fate(parts[2]),
		second: operationNamed(parts[3]),
		late:   parts[4],
	}
	if s.first.plan == nil || s.second.plan == nil || !slices.Contains(fates, s.fate) || !slices.Contains(nodeNames, s.late) {
		return s, fmt.Errorf("schedule %q: no such operation, fate or node", name)
	}
	return s, nil
}

// operationNamed returns the zero operation if there is no such.
func operationNamed(name string) operation {
	for _, op := range operations {
		if op.name == name {
			return op
		}
	}
	return operation{}
}

// variant is a fate and a third party, and the round trips at which they are tried.
// Their whole product would take hours. Any part of it can still be run by name.
type variant struct {
	fate  fate
	late  string
	suits func(trip) bool
}

var variants = []variant{
	{paused, "n0", func(trip) bool { return true }},
	// To die before a request that changes nothing is to die before the next that does.
	{killed, "n1", func(t trip) bool { return t.writes }},
	// An answer from the directory is out of date by the time that the proxy, which has kept up, gets it.
	{slowed, "n1", func(t trip) bool { return t.directory && !t.repeat }},
	// It is the proxy's clients that matter here, more than how far its operation got.
	{cutOff, "n1", func(t trip) bool { return t.position == 0 }},
}
