package balance

const (
	// gain is the part of an unowned gap that the proxies take on each tick.
	// With news a tick old, more than a quarter would overshoot.
	gain = 1.0 / 4
	// release is the least part of its gaps that a proxy gives back each tick,
	// so that they keep being shared out by the traffic of the moment.
	release = 1.0 / 16
)

// steer gives the router the loads it should level.
//
// A proxy on its own uses the real loads. Among peers that would herd: each
// would fill the whole of a hole before hearing that the others had too. So
// each router holds only its proxy's part of every gap, and reports it. The
// real gap less all the parts is what nobody owns, and the proxies take that
// on in proportion to their traffic. A placement changes the real gap and one
// part by the same amount, so late news of it misleads nobody.
func (l *ledger) steer() {
	if len(l.peers) == 0 {
		for i := range l.nodes {
			l.router.SetLoad(i, l.nodes[i].load())
		}
		return
	}

	level := l.level(func(i int) float64 { return l.nodes[i].load() })
	traffic := trafficWeight(l.rate)
	for _, p := range l.peers {
		traffic += trafficWeight(p.rate)
	}
	proxies := float64(len(l.peers) + 1)
	next := func(part, unowned, rate float64) float64 {
		share := trafficWeight(rate) / traffic
		// A quiet proxy must not sit on work that a busy one would do.
		quiet := max(0, 1-share*proxies)
		return part*(1-release-gain*quiet) + unowned*gain*share
	}

	parts := make([]float64, len(l.nodes))
	floor := level // the lowest level at which no load is negative
	for i := range l.nodes {
		a := &l.nodes[i]
		if !a.open {
			continue
		}
		part := l.router.Load(i) - l.router.Estimate(i)
		unowned := a.load() - a.weight()*level - part
		for _, p := range l.peers {
			unowned -= p.nodes[i].part
		}
		parts[i] = next(part, unowned, l.rate)
		// Until a peer reports again, assume that it did the same.
		for _, p := range l.peers {
			p.nodes[i].part = next(p.nodes[i].part, unowned, p.rate)
		}
		floor = max(floor, -parts[i]/a.weight())
	}
	for i, part := range parts {
		l.router.SetLoad(i, max(0, l.nodes[i].weight()*floor+part))
	}
}

// trafficWeight is a proxy's weight when gaps are shared out. Idle proxies share equally.
func trafficWeight(rate float64) float64 { return rate + 0.01 }
