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
		} else if to, err := t.pick(demand{id: v.id, VMSpec: v.VMSpec, from: h}); err != nil {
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

// projection is a host as it will be once the planned moves are confirmed.
type projection struct {
	*host
	use   Amounts
	level float64 // its largest share
}

// rebalance plans moves from the fullest hosts to those under the mean.
func (t *txn) rebalance(maxMoves int) Plan {
	hosts, mean := t.projections()
	under, _ := slices.BinarySearchFunc(hosts, mean, func(o *projection, mean float64) int { return cmp.Compare(o.level, mean) })
	targets, next := hosts[:under], 0 // taken in turn, the emptiest first

	plan := newPlan()
	for _, from := range slices.Backward(hosts[under:]) {
		for _, v := range from.largestFirst() {
			if len(plan.Moves) == maxMoves || t.probes > maxSearch {
				return plan
			}
			left := from.levelWith(v.Resources, -1)
			if v.MovingTo != "" || from.level <= mean || left >= from.level {
				continue
			}
			w := demand{id: v.id, VMSpec: v.VMSpec, from: from.host}
			for range targets {
				to := targets[next]
				next = (next + 1) % len(targets)
				t.probes++
				// A target left fuller than both the mean and the source would only have to give the VM up again.
				if to.levelWith(v.Resources, +1) <= max(mean, left) && t.suits(w, to.host) {
					plan.Moves = append(plan.Moves, t.startMove(v, to.host))
					from.shift(v.Resources, -1)
					to.shift(v.Resources, +1)
					break
				}
			}
		}
	}
	return plan
}

// projections returns the hosts that are not cordoned, emptiest first, and their mean level.
func (f *fleet) projections() (hosts []*projection, mean float64) {
	for _, h := range f.nodes {
		if h == nil || h.Cordoned {
			continue
		}
		o := &projection{h, maps.Clone(h.used), h.share(h.used)}
		for _, v := range h.vms {
			if v.MovingTo != "" && v.Host == h.name {
				o.shift(v.Resources, -1)
			}
		}
		hosts = append(hosts, o)
		mean += o.level
	}
	slices.SortFunc(hosts, func(a, b *projection) int { return cmp.Or(cmp.Compare(a.level, b.level), cmp.Compare(a.name, b.name)) })
	return hosts, mean / float64(max(1, len(hosts)))
}

func (o *projection) levelWith(a Amounts, sign int64) (level float64) {
	for resource, usable := range o.usable {
		level = max(level, ratio(o.use[resource]+sign*a[resource], usable))
	}
	return level
}

func (o *projection) shift(a Amounts, sign int64) {
	for resource, n := range a {
		o.use[resource] += sign * n
	}
	o.level = o.share(o.use)
}
