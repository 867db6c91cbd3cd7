package placer

import (
	"encoding/json"
	"slices"
	"strconv"
)

// txn is one request's decision. Its writes change the fleet at once, so that
// later decisions build on them, and are undone when the round ends: only the
// log changes a fleet for good.
type txn struct {
	*fleet
	steps []string // for commit.lua, three words each
	undo  []func()

	attempt int // how many conflicts came before
	probes  int // hosts examined
	placed  int // new VMs
}

func (t *txn) step(kind, a, b string) { t.steps = append(t.steps, kind, a, b) }

func (t *txn) atMost(counter string, limit int64) {
	t.step("max", counter, strconv.FormatInt(limit, 10))
}

// expectHost makes the txn depend on a host's record, though not on its use.
func (t *txn) expectHost(name string) {
	text := ""
	if h := t.hosts[name]; h != nil {
		text = h.text
	}
	t.step("is", hostPrefix+name, text)
}

func (t *txn) expectVM(id string) {
	text := ""
	if v := t.vms[id]; v != nil {
		text = v.text
	}
	t.step("is", vmPrefix+id, text)
}

// writeHost replaces a host, or deletes it if r is nil.
func (t *txn) writeHost(name string, r *hostRecord) {
	text := encode(r)
	if old := t.hosts[name]; old == nil {
		t.undo = append(t.undo, func() { t.dropHost(name) })
	} else if record, was := old.hostRecord, old.text; was != text {
		t.undo = append(t.undo, func() { t.setHost(name, record, was) })
	} else {
		return
	}
	t.expectHost(name)
	t.step("set", hostPrefix+name, text)
	if r == nil {
		t.dropHost(name)
	} else {
		t.setHost(name, *r, text)
	}
}

// writeVM replaces a VM, or deletes it if r is nil.
func (t *txn) writeVM(id string, r *vmRecord) {
	old, text := t.vms[id], encode(r)
	t.expectVM(id)
	t.step("set", vmPrefix+id, text)
	if old != nil {
		t.charge(old.vmRecord, -1)
	}
	var v *vm
	if r != nil {
		t.charge(*r, +1)
		v = &vm{*r, id, text}
	}
	t.setVM(id, v)
	t.undo = append(t.undo, func() { t.setVM(id, old) })
}

func (t *txn) charge(r vmRecord, sign int64) {
	for _, name := range r.hosts() {
		t.expectHost(name) // its labels name the domain, and its capacity sets the limits
	}
	for counter, n := range t.charges(r) {
		t.step("add", counter, strconv.FormatInt(sign*n, 10))
	}
}

// admit writes a VM that takes new room on h. Redis checks every hard rule
// again, so other placers may use the same host and group in the meantime.
func (t *txn) admit(id string, r vmRecord, h *host) {
	t.writeVM(id, &r)
	t.atMost(vmsCounter(h.name), maxVMsOnHost)
	for resource := range r.Resources {
		t.atMost(useCounter(h.name, resource), h.usable[resource])
	}
	if g := r.Group; g.Name != "" {
		t.step("equal", groupCounter(g), ruleCounter(g))
		if here := domainCounter(g, h.domain(g)); g.Rule == Affinity {
			t.step("equal", groupCounter(g), here)
		} else {
			t.atMost(here, g.Max)
		}
	}
}

func (t *txn) writes() bool { return len(t.undo) > 0 }

// rollBack restores the fleet, and leaves a txn that writes nothing.
func (t *txn) rollBack() {
	for _, undo := range slices.Backward(t.undo) {
		undo()
	}
	t.steps, t.undo = nil, nil
}

func encode[Record hostRecord | vmRecord](r *Record) string {
	if r == nil {
		return ""
	}
	text, _ := json.Marshal(r) // fails only on numbers that JSON could not have given
	return string(text)
}
