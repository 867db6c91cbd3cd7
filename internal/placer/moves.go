package placer

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
)

// Plan is the answer to a drain or a rebalance.
type Plan struct {
	Moves []Move  `json:"moves"`
	Stuck []Stuck `json:"stuck"`
}

// Stuck is a VM that a drain could not move.
type Stuck struct {
	VM     string `json:"vm"`
	Reason string `json:"reason"`
}

func newPlan() Plan { return Plan{Moves: []Move{}, Stuck: []Stuck{}} }

// drain returns a move for each VM on a host, planning those that have none.
func (t *txn) drain(name string) (Plan, error) {
	plan := newPlan()
	h, err := t.findHost(name)
	if err != nil {
		return plan, err
	}
	t.atMost(vmsCounter(name), int64(len(h.vms))) // or the plan would miss a VM
	for _, v := range h.largestFirst() {
		t.expectVM(v.id)
		if v.MovingTo == name {
			plan.Stuck = append(plan.Stuck, Stuck{v.id, fmt.Sprintf("it is moving here from %q: cancel that move", v.Host)})
		} else if v.MovingTo != "" {
			plan.Moves = append(plan.Moves, v.move())
		} else if to, err := t.pick(want{id: v.id, VMSpec: v.VMSpec, from: h}); err != nil {
			plan.Stuck = append(plan.Stuck, Stuck{v.id, err.Error()})
		} else {
			plan.Moves = append(plan.Moves, t.startMove(v, to))
		}
	}
	return plan, nil
}

// largestFirst orders a host's VMs so that those hardest to place get the first choice.
func (h *host) largestFirst() []*vm {
	return slices.SortedFunc(maps.Values(h.vms), func(a, b *vm) int {
		return cmp.Or(cmp.Compare(h.share(b.Resources), h.share(a.Resources)), cmp.Compare(a.id, b.id))
	})
}

func (t *txn) startMove(v *vm, to *host) Move {
	t.admit(v.id, vmRecord{Host: v.Host, MovingTo: to.name, VMSpec: v.VMSpec}, to)
	return t.vms[v.id].move()
}

// endMove confirms or cancels. Naming the target keeps a late retry from ending some other move.
func (t *txn) endMove(id, to string, confirm bool) (VM, error) {
	v, err := t.findVM(id)
	switch {
	case err != nil:
		return VM{}, err
	case v.MovingTo == to && confirm:
		t.writeVM(id, &vmRecord{Host: to, VMSpec: v.VMSpec})
	case v.MovingTo == to:
		t.writeVM(id, &vmRecord{Host: v.Host, VMSpec: v.VMSpec})
	case v.MovingTo != "":
		return VM{}, refuse(http.StatusConflict, "VM %q is moving to %q, not %q", id, v.MovingTo, to)
	case confirm != (v.Host == to):
		return VM{}, refuse(http.StatusConflict, "VM %q is on %q and has no move", id, v.Host)
	}
	return t.vms[id].view(), nil
}

func (v *vm) move() Move { return Move{VM: v.id, From: v.Host, To: v.MovingTo} }
