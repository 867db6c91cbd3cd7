package router

// A lottery draws among the nodes that are up, in proportion to weight and in
// constant time, by Walker's alias method. A slot is an index into nodes.
type lottery struct {
	nodes   []int
	weight  float64  // of all the nodes together
	tickets []ticket // by slot

	light, heavy []int // scratch
}

// A ticket splits one slot's equal chance between it and one other slot.
type ticket struct {
	keep  float64
	alias int
}

// newLottery reserves room for n nodes, so that reset never allocates.
func newLottery(n int) lottery {
	return lottery{
		nodes:   make([]int, 0, n),
		tickets: make([]ticket, n),
		light:   make([]int, 0, n),
		heavy:   make([]int, 0, n),
	}
}

func (l *lottery) reset(all []node) {
	l.nodes, l.weight = l.nodes[:0], 0
	for i := range all {
		if !all[i].down {
			l.nodes = append(l.nodes, i)
			l.weight += all[i].weight
		}
	}

	light, heavy := l.light, l.heavy
	file := func(slot int) {
		if l.tickets[slot].keep < 1 {
			light = append(light, slot)
		} else {
			heavy = append(heavy, slot)
		}
	}
	for slot, i := range l.nodes {
		l.tickets[slot] = ticket{keep: all[i].weight * float64(len(l.nodes)) / l.weight, alias: slot}
		file(slot)
	}
	for len(light) > 0 && len(heavy) > 0 {
		lo, hi := light[len(light)-1], heavy[len(heavy)-1]
		light, heavy = light[:len(light)-1], heavy[:len(heavy)-1]
		l.tickets[lo].alias = hi
		l.tickets[hi].keep -= 1 - l.tickets[lo].keep
		file(hi)
	}
}

// slot maps the high half of h to a slot, uniformly.
func (l *lottery) slot(h uint64) int {
	return int((h >> 32) * uint64(len(l.nodes)) >> 32)
}

// draw maps h to a slot, by weight.
func (l *lottery) draw(h uint64) int {
	slot := l.slot(h)
	if t := l.tickets[slot]; float64(uint32(h))/(1<<32) >= t.keep {
		return t.alias
	}
	return slot
}

// after returns the next slot, wrapping round.
func (l *lottery) after(slot int) int {
	if slot+1 == len(l.nodes) {
		return 0
	}
	return slot + 1
}
