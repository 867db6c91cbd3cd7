package placer

import (
	"cmp"
	"maps"
	"slices"
)

// outlook is a host as it will be once the planned moves are confirmed.
type outlook struct {
	*host
	use   Amounts
	level float64 // its largest share
}

// rebalance plans moves from the fullest hosts to those under the mean.
func (t *txn) rebalance(maxMoves int) Plan {
	hosts, mean := t.outlooks()
	under, _ := slices.BinarySearchFunc(hosts, mean, func(o *outlook, mean float64) int { return cmp.Compare(o.level, mean) })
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
			w := want{id: v.id, VMSpec: v.VMSpec, from: from.host}
			for range targets {
				to := targets[next]
				next = (next + 1) % len(targets)
				// A target that ended above both would only have to give the VM up again.
				if t.probes++; to.levelWith(v.Resources, +1) <= max(mean, left) && t.suits(w, to.host) {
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

// outlooks returns the hosts that are not cordoned, emptiest first, and their mean level.
func (f *fleet) outlooks() (hosts []*outlook, mean float64) {
	for _, h := range f.nodes {
		if h == nil || h.Cordoned {
			continue
		}
		o := &outlook{h, maps.Clone(h.used), h.share(h.used)}
		for _, v := range h.vms {
			if v.MovingTo != "" && v.Host == h.name {
				o.shift(v.Resources, -1)
			}
		}
		hosts, mean = append(hosts, o), mean+o.level
	}
	slices.SortFunc(hosts, func(a, b *outlook) int { return cmp.Or(cmp.Compare(a.level, b.level), cmp.Compare(a.name, b.name)) })
	return hosts, mean / float64(max(1, len(hosts)))
}

func (o *outlook) levelWith(a Amounts, sign int64) (level float64) {
	for resource, usable := range o.usable {
		level = max(level, ratio(o.use[resource]+sign*a[resource], usable))
	}
	return level
}

func (o *outlook) shift(a Amounts, sign int64) {
	for resource, n := range a {
		o.use[resource] += sign * n
	}
	o.level = o.share(o.use)
}
