package twem

import (
	"cmp"
	"slices"
)

// modula gives each server as many consecutive slots as its weight. It keeps
// runs of slots, not slots, since a weight may be in the billions.
type modula []run

type run struct {
	last   uint64 // the run's last slot
	server int
}

func newModula(servers []Server) modula {
	m := make(modula, len(servers))
	for i := range m {
		m[i].server = i
	}
	slices.SortFunc(m, func(a, b run) int { return servers[a.server].compare(servers[b.server]) })
	var slots uint64
	for i := range m {
		slots += uint64(servers[m[i].server].Weight)
		m[i].last = slots - 1
	}
	return m
}

func (m modula) server(hash uint32) int {
	slot := uint64(hash) % (m[len(m)-1].last + 1)
	i, _ := slices.BinarySearchFunc(m, slot, func(r run, slot uint64) int { return cmp.Compare(r.last, slot) })
	return m[i].server
}
