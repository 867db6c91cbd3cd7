package placer

import (
	"fmt"
	"iter"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// demand is a VM that needs a host.
type demand struct {
	id string
	VMSpec
	from *host // where it is now, if it is to move

	// hasRoom, if set, says which domains could take the VM's whole affinity group.
	hasRoom func(domain string) bool
}

// pick chooses a host by the IDEA rule. The caller must admit the VM there.
func (t *txn) pick(w demand) (*host, error) {
	if t.probes > maxSearch {
		return nil, refuse(http.StatusUnprocessableEntity, "the request has examined over %d hosts: ask for less at a time", maxSearch)
	}
	g := t.groups[w.Group.Name]
	if g != nil && g.Rule == Affinity && g.Per == "" { // only one host will do, so drawing is no use
		for name := range g.members {
			t.probes++
			if t.suits(w, t.hosts[name]) {
				return t.hosts[name], nil
			}
		}
	} else if t.resources.unknown(w.Resources) == 0 {
		key := xxhash.Sum64String(w.id) + uint64(t.attempt)
		p, ok := t.rule.Place(key, t.resources.vector(w.Resources), func(node int) bool { return t.suits(w, t.nodes[node]) })
		t.probes += p.Probes
		if ok {
			return t.nodes[p.Node], nil
		}
	}
	return nil, t.noHost(w)
}

func (f *fleet) suits(w demand, h *host) bool {
	for range f.obstacles(w, h) {
		return false
	}
	return h != w.from
}

// obstacle is why a host cannot take a VM.
type obstacle struct{ kind, name string }

func (o obstacle) String() string { return strings.TrimSuffix(o.kind+":"+o.name, ":") }

// obstacles yields every reason, so that a refusal can count them.
func (f *fleet) obstacles(w demand, h *host) iter.Seq[obstacle] {
	return func(yield func(obstacle) bool) {
		more := true
		fails := func(failed bool, kind, name string) {
			if failed && more {
				more = yield(obstacle{kind, name})
			}
		}
		fails(h.Cordoned, "cordoned", "")
		fails(len(h.vms) >= maxVMsOnHost, "vm-limit", "")
		for resource, n := range w.Resources {
			fails(n > h.free(resource), "resource", resource)
		}
		for label, value := range w.Requires {
			fails(h.Labels[label] != value, "label", label)
		}
		if g := w.Group; g.Name != "" {
			domain := h.domain(g)
			fails(domain == "" && w.Requires[g.Per] == "", "label", g.Per)
			fails(domain != "" && !f.groupAllows(w, domain), g.Rule, "")
		}
	}
}

func (f *fleet) groupAllows(w demand, domain string) bool {
	g := f.groups[w.Group.Name]
	switch {
	case g == nil:
		return w.hasRoom == nil || w.hasRoom(domain)
	case w.from != nil && w.from.domain(g.Group) == domain:
		return true // it counts there already
	case g.Rule == Affinity:
		return g.members[domain] > 0
	}
	return g.members[domain] < g.Max
}

func (t *txn) noHost(w demand) *Failure {
	counts, hosts := map[obstacle]int{}, 0
	for _, h := range t.nodes {
		if h != nil && h != w.from {
			hosts++
			for o := range t.obstacles(w, h) {
				counts[o]++
			}
		}
	}
	t.probes += hosts
	failed := map[string]int{}
	for o, n := range counts {
		failed[o.String()] = n
	}
	var reasons []string
	for _, o := range slices.Sorted(maps.Keys(failed)) {
		reasons = append(reasons, fmt.Sprintf("%d failed on %s", failed[o], o))
	}
	why := "there are no hosts to choose from"
	if hosts > 0 {
		why = fmt.Sprintf("of %d hosts, %s", hosts, strings.Join(reasons, ", "))
	}
	text := fmt.Sprintf("no host can take VM %q: %s", w.id, why)
	return &Failure{Text: text, Code: codeNoHost, VM: w.id, Failed: failed, status: http.StatusConflict}
}
