package balance

import (
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/router"
)

// A scheme is one row of the table. It has a ring or a chooser, never both.
type scheme struct {
	name    string
	ring    func(nodes []node, maxWeight int) ring
	chooser func(nodes []node, meanSize float64) chooser
}

// A ring computes the name of a key's node, and remembers nothing.
type ring func(key string) string

// A chooser picks a node by load, so its caller must remember the choice.
type chooser interface {
	Place(key uint64, size float64) (router.Placement, bool)
	Load(node int) float64
	SetLoad(node int, load float64)
}

type node struct {
	name   string
	weight int
}

var schemes = []scheme{
	{name: "idea", chooser: newIdea(router.Pooled)},
	{name: "paper-numbered", chooser: newIdea(router.Numbered)},
	{name: "paper-sampled", chooser: newIdea(router.Sampled)},
	{name: "table", ring: newTable},
	{name: "ketama-md5", ring: newKetamaMD5},
	{name: "ketama-fnv1a", ring: newKetamaFNV},
	{name: "groupcache", ring: newGroupcache},
	{name: "rendezvous", ring: newRendezvous},
	{name: "jump", ring: newJump},
	{name: "maglev", ring: newMaglev},
	{name: "bounded", chooser: newBounded},
	{name: "greedy", chooser: newGreedy},
	{name: "adaptive", chooser: newAdaptive},
}

// skipReason says why a setting is too large for the scheme, or returns "".
func (sch scheme) skipReason(s setting) string {
	switch {
	case sch.name == "table" && s.maxWeight() > 1<<16:
		return "it has only 65,536 slots"
	case sch.name == "rendezvous" && float64(s.maxWeight())*float64(s.work.keys) > 2e10:
		return "it would score more than 2e10 pairs of node and key"
	}
	return ""
}

func schemeNames() (names []string) {
	for _, s := range schemes {
		names = append(names, s.name)
	}
	return names
}

func schemesNamed(names []string) (chosen []scheme, err error) {
	for _, name := range names {
		i := slices.Index(schemeNames(), name)
		if i < 0 {
			return nil, fmt.Errorf("--schemes: no scheme %q; there are %v", name, schemeNames())
		}
		chosen = append(chosen, schemes[i])
	}
	return chosen, nil
}

func totalWeight(nodes []node) (total int) {
	for _, n := range nodes {
		total += n.weight
	}
	return total
}
