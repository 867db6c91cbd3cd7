package placer

import "net/http"

// Request is one VM of a batch.
type Request struct {
	ID string `json:"id"`
	VMSpec
}

// place puts each VM on a host, in order, or finds it there from an earlier request.
func (t *txn) place(requests []Request) ([]VM, error) {
	placed := make([]VM, len(requests))
	for i, r := range requests {
		if v := t.vms[r.ID]; v == nil {
			if err := t.placeNew(r, requests[i:]); err != nil {
				return nil, err
			}
		} else if v.equal(r.VMSpec) {
			t.expectVM(r.ID)
		} else {
			return nil, refuse(http.StatusConflict, "VM %q exists with other resources, requires or group: delete it first", r.ID)
		}
		placed[i] = t.vms[r.ID].view()
	}
	return placed, nil
}

func (t *txn) placeNew(r Request, rest []Request) error {
	w := demand{id: r.ID, VMSpec: r.VMSpec}
	switch g := t.groups[r.Group.Name]; {
	case len(t.vms) >= maxVMs:
		return refuse(http.StatusUnprocessableEntity, "there are %d VMs, which is the limit", len(t.vms))
	case g != nil && g.Group != r.Group:
		return refuse(http.StatusConflict, "VM %q: the members of group %q have rule %q, per %q and max %d", r.ID, g.Name, g.Rule, g.Per, g.Max)
	case g == nil && r.Group.Rule == Affinity && len(rest) > 1:
		w.hasRoom = t.roomFor(r.Group, rest)
	}
	h, err := t.pick(w)
	if err == nil {
		t.admit(r.ID, vmRecord{Host: h.name, VMSpec: r.VMSpec}, h)
		t.placed++
	}
	return err
}

// A room is one resource on the hosts that have a label, or on all if the label is empty.
type room struct{ resource, label, value string }

// addRooms adds n of a resource to each room that the labels put it in.
func addRooms(rooms map[room]int64, resource string, labels Labels, n int64) {
	rooms[room{resource: resource}] += n
	for label, value := range labels {
		rooms[room{resource, label, value}] += n
	}
}

// roomFor returns a test of whether a domain has room for all of an affinity group's
// requests. The first member's host decides the domain of the rest.
func (t *txn) roomFor(g Group, requests []Request) func(domain string) bool {
	need := map[room]int64{}
	for _, r := range requests {
		if r.Group == g {
			for resource, n := range r.Resources {
				addRooms(need, resource, r.Requires, n)
			}
		}
	}
	hostsIn := func(domain string) []*host { return []*host{t.hosts[domain]} }
	if g.Per != "" {
		byDomain := map[string][]*host{}
		for _, h := range t.hosts {
			byDomain[h.domain(g)] = append(byDomain[h.domain(g)], h)
		}
		t.probes += len(t.hosts)
		hostsIn = func(domain string) []*host { return byDomain[domain] }
	}
	cache := map[string]bool{} // a search asks once for each host of a domain
	return func(domain string) bool {
		if _, known := cache[domain]; !known {
			cache[domain] = haveRoom(hostsIn(domain), need)
		}
		return cache[domain]
	}
}

func haveRoom(hosts []*host, need map[room]int64) bool {
	free := map[room]int64{}
	for _, h := range hosts {
		for resource := range h.usable {
			if !h.Cordoned && need[room{resource: resource}] > 0 {
				addRooms(free, resource, h.Labels, h.free(resource))
			}
		}
	}
	for r, n := range need {
		if n > free[r] {
			return false
		}
	}
	return true
}

func (f *fleet) findVM(id string) (*vm, error) {
	if v := f.vms[id]; v != nil {
		return v, nil
	}
	return nil, refuse(http.StatusNotFound, "there is no VM %q", id)
}

// release frees a VM's room, and any that its move holds.
func (t *txn) release(id string) error {
	_, err := t.findVM(id)
	if err == nil {
		t.writeVM(id, nil)
	}
	return err
}

func (v *vm) view() VM { return VM{v.id, v.vmRecord} }
