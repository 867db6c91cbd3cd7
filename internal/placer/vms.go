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
	w := want{id: r.ID, VMSpec: r.VMSpec}
	switch g := t.groups[r.Group.Name]; {
	case len(t.vms) >= maxVMs:
		return refuse(http.StatusUnprocessableEntity, "there are %d VMs, which is the limit", len(t.vms))
	case g != nil && g.Group != r.Group:
		return refuse(http.StatusConflict, "VM %q: the members of group %q have rule %q, per %q and max %d", r.ID, g.Name, g.Rule, g.Per, g.Max)
	case g == nil && r.Group.Rule == Affinity && len(rest) > 1:
		w.roomy = t.roomFor(r.Group, rest)
	}
	h, err := t.pick(w)
	if err == nil {
		t.admit(r.ID, vmRecord{Host: h.name, VMSpec: r.VMSpec}, h)
		t.placed++
	}
	return err
}

// roomFor tells the domains with enough free for all of a group's requests, since the first binds the rest.
func (t *txn) roomFor(g Group, requests []Request) func(domain string) bool {
	need := Amounts{}
	for _, r := range requests {
		if r.Group == g {
			for resource, n := range r.Resources {
				need[resource] += n
			}
		}
	}
	free := func(domain, resource string) int64 { return t.hosts[domain].free(resource) }
	if g.Per != "" {
		sums := map[[2]string]int64{}
		for _, h := range t.hosts {
			for resource := range h.usable {
				if !h.Cordoned && need[resource] > 0 {
					sums[[2]string{h.domain(g), resource}] += h.free(resource)
				}
			}
		}
		t.probes += len(t.hosts)
		free = func(domain, resource string) int64 { return sums[[2]string{domain, resource}] }
	}
	return func(domain string) bool {
		for resource, n := range need {
			if n > free(domain, resource) {
				return false
			}
		}
		return true
	}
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
