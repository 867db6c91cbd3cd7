package placer

import (
	"maps"
	"net/http"
)

// putHost adds a host, or replaces all of it but its cordon.
func (t *txn) putHost(name string, spec HostSpec) error {
	old, record := t.hosts[name], hostRecord{HostSpec: spec}
	unknown := t.resources.unknown(spec.Capacity)
	switch {
	case unknown > 0 && len(t.resources.number)+unknown > maxResourceNames:
		return refuse(http.StatusUnprocessableEntity, "capacity: the hosts would have over %d resource names between them", maxResourceNames)
	case old == nil && len(t.hosts) >= maxHosts:
		return refuse(http.StatusUnprocessableEntity, "there are %d hosts, which is the limit", len(t.hosts))
	case old != nil:
		if err := t.checkHostChange(old, spec); err != nil {
			return err
		}
		record.Cordoned = old.Cordoned
	}
	t.writeHost(name, &record)
	return nil
}

// checkHostChange refuses a change that takes away room or a label that a VM relies on.
func (t *txn) checkHostChange(h *host, spec HostSpec) error {
	usable := spec.usable()
	for resource := range h.usable {
		if used := h.used[resource]; used > usable[resource] {
			return refuse(http.StatusConflict, "capacity.%s: the VMs on %q use %d, and %d would be usable: drain it first", resource, h.name, used, usable[resource])
		}
		t.atMost(useCounter(h.name, resource), usable[resource])
	}
	for label, value := range h.Labels {
		if spec.Labels[label] == value {
			continue
		}
		for _, v := range h.vms {
			if v.Requires[label] != "" || v.Group.Per == label {
				return refuse(http.StatusConflict, "labels.%s: VM %q on %q relies on it: drain the host first", label, v.id, h.name)
			}
		}
		t.atMost(pinCounter(h.name, label), 0)
	}
	return nil
}

func (t *txn) deleteHost(name string) error {
	h, err := t.findHost(name)
	if err != nil {
		return err
	}
	if len(h.vms) > 0 {
		return refuse(http.StatusConflict, "host %q has VMs on it or moving to it (%d): drain it first", name, len(h.vms))
	}
	t.atMost(vmsCounter(name), 0)
	t.writeHost(name, nil)
	return nil
}

func (t *txn) cordon(name string, on bool) (Host, error) {
	h, err := t.findHost(name)
	if err != nil {
		return Host{}, err
	}
	t.writeHost(name, &hostRecord{h.HostSpec, on})
	return h.view(), nil
}

func (f *fleet) findHost(name string) (*host, error) {
	if h := f.hosts[name]; h != nil {
		return h, nil
	}
	return nil, refuse(http.StatusNotFound, "there is no host %q", name)
}

// view copies the one map that changes in place, so the result is safe to read outside the engine.
func (h *host) view() Host {
	used := maps.Clone(h.usable)
	for resource := range used {
		used[resource] = h.used[resource]
	}
	return Host{Name: h.name, hostRecord: h.hostRecord, Usable: h.usable, Used: used, VMs: len(h.vms)}
}
