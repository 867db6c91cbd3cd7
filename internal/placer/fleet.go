package placer

import (
	"slices"

	"github.com/ideaproxy/ideaproxy/router"
)

// choices is how many hosts a VM draws each round. A host takes only a few VMs,
// so later placements cannot even out a poor choice, as they do for keys, and the
// router's default of 2 levels badly. More than 5 starts to leave no room for the largest VMs.
const choices = 5

// fleet is one placer's copy of the records, and what follows from them.
type fleet struct {
	hosts  map[string]*host
	vms    map[string]*vm
	groups map[string]*group

	hostNames, vmIDs, moving *index // in order, for paging

	rule      *router.Vector
	nodes     []*host // by the rule's number; nil where freeNodes lists it
	freeNodes []int
	resources resourceIndex
}

type host struct {
	hostRecord
	name, text   string // text is the record as stored
	node         int
	usable, used Amounts
	vms          map[string]*vm // with those moving here
}

// vm is never changed, only replaced.
type vm struct {
	vmRecord
	id, text string
}

type group struct {
	Group
	members map[string]int64 // by domain; never zero
}

func newFleet() *fleet {
	rule, err := router.NewVector(router.LargestShare, router.Options{Choices: choices})
	if err != nil {
		panic(err) // the options are constants
	}
	return &fleet{
		hosts: map[string]*host{}, vms: map[string]*vm{}, groups: map[string]*group{}, rule: rule,
		hostNames: newIndex(), vmIDs: newIndex(), moving: newIndex(), resources: resourceIndex{number: map[string]int{}},
	}
}

func (f *fleet) setHost(name string, r hostRecord, text string) {
	h := f.hosts[name]
	if h == nil {
		h = &host{name: name, used: Amounts{}, vms: map[string]*vm{}}
		if last := len(f.freeNodes) - 1; last >= 0 {
			h.node, f.freeNodes = f.freeNodes[last], f.freeNodes[:last]
		} else {
			h.node = f.rule.Add(nil)
			f.nodes = append(f.nodes, nil)
		}
		f.hosts[name], f.nodes[h.node] = h, h
		f.hostNames.ReplaceOrInsert(name)
	}
	f.resources.hold(r.Capacity)
	f.resources.release(h.Capacity)
	h.hostRecord, h.text = r, text
	h.usable = r.usable()
	f.updateRouter(h)
	f.rule.SetDown(h.node, r.Cordoned)
}

// dropHost forgets a host that has no VMs.
func (f *fleet) dropHost(name string) {
	h := f.hosts[name]
	f.resources.release(h.Capacity)
	f.rule.SetDown(h.node, true)
	f.nodes[h.node] = nil
	f.freeNodes = append(f.freeNodes, h.node)
	delete(f.hosts, name)
	f.hostNames.Delete(name)
}

// setVM replaces a VM, or drops it if v is nil.
func (f *fleet) setVM(id string, v *vm) {
	if old := f.vms[id]; old != nil {
		f.count(old, -1)
		delete(f.vms, id)
		f.vmIDs.Delete(id)
		f.moving.Delete(id)
	}
	if v != nil {
		f.count(v, +1)
		f.vms[id] = v
		f.vmIDs.ReplaceOrInsert(id)
		if v.MovingTo != "" {
			f.moving.ReplaceOrInsert(id)
		}
	}
}

// count adds a VM to its hosts and group, or with a sign of -1 takes it off.
func (f *fleet) count(v *vm, sign int64) {
	for _, name := range v.hosts() {
		h := f.hosts[name]
		for resource, n := range v.Resources {
			add(h.used, resource, sign*n)
		}
		h.vms[v.id] = v
		if sign < 0 {
			delete(h.vms, v.id)
		}
		f.updateRouter(h)
	}
	for _, domain := range f.domains(v.vmRecord) {
		g := f.groups[v.Group.Name]
		if g == nil {
			g = &group{v.Group, map[string]int64{}}
			f.groups[g.Name] = g
		}
		add(g.members, domain, sign)
		if len(g.members) == 0 {
			delete(f.groups, g.Name)
		}
	}
}

func add(sums map[string]int64, name string, n int64) {
	sums[name] += n
	if sums[name] == 0 {
		delete(sums, name)
	}
}

func (f *fleet) updateRouter(h *host) {
	f.rule.Set(h.node, f.resources.vector(h.usable), f.resources.vector(h.used))
}

// domains returns where a VM counts towards its group: in two domains while it moves between them.
func (f *fleet) domains(r vmRecord) (domains []string) {
	if r.Group.Name == "" {
		return nil
	}
	for _, name := range r.hosts() {
		domains = append(domains, f.hosts[name].domain(r.Group))
	}
	return slices.Compact(domains)
}

// domain is empty if the host lacks the group's label.
func (h *host) domain(g Group) string {
	if g.Per == "" {
		return h.name
	}
	return h.Labels[g.Per]
}

func (h *host) free(resource string) int64 { return h.usable[resource] - h.used[resource] }

// resourceIndex numbers the resources that hosts have, for the rule's vectors.
type resourceIndex struct {
	number map[string]int
	hosts  []int // how many hosts have each number's resource; at 0 the number is free
}

func (x *resourceIndex) hold(capacity Amounts) {
	for name := range capacity {
		i, known := x.number[name]
		if !known {
			i = slices.Index(x.hosts, 0)
			if i < 0 {
				i = len(x.hosts)
				x.hosts = append(x.hosts, 0)
			}
			x.number[name] = i
		}
		x.hosts[i]++
	}
}

func (x *resourceIndex) release(capacity Amounts) {
	for name := range capacity {
		i := x.number[name]
		x.hosts[i]--
		if x.hosts[i] == 0 {
			delete(x.number, name)
		}
	}
}

// unknown counts the resources that no host has.
func (x *resourceIndex) unknown(a Amounts) (n int) {
	for name := range a {
		if _, known := x.number[name]; !known {
			n++
		}
	}
	return n
}

// vector leaves out the resources that no host has.
func (x *resourceIndex) vector(a Amounts) []float64 {
	v := make([]float64, len(x.hosts))
	for name, n := range a {
		if i, known := x.number[name]; known {
			v[i] = float64(n)
		}
	}
	return v
}
