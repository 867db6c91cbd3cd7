package vms

import (
	"math"
	"math/rand/v2"
)

// fleet is hosts and what has been put on them.
type fleet struct {
	capacity, used []size
	members        map[groupOnHost]int
	refused        int
	probes         int
}

type groupOnHost struct {
	group string
	host  int
}

func newFleet(hosts []size) *fleet {
	return &fleet{capacity: hosts, used: make([]size, len(hosts)), members: map[groupOnHost]int{}}
}

// put records a placement, or a refusal if host is negative.
func (f *fleet) put(v vm, host int) {
	if host < 0 {
		f.refused++
		return
	}
	f.used[host] = size{f.used[host].cpu + v.cpu, f.used[host].ram + v.ram}
	if v.apart != "" {
		f.members[groupOnHost{v.apart, host}]++
	}
}

func (f *fleet) probe(v vm, host int) (fits bool) {
	f.probes++
	c, u := f.capacity[host], f.used[host]
	return u.cpu+v.cpu <= c.cpu && u.ram+v.ram <= c.ram && f.members[groupOnHost{v.apart, host}] == 0
}

// share is a host's largest share with extra added.
func (f *fleet) share(host int, extra size) float64 {
	c, u := f.capacity[host], f.used[host]
	return max(float64(u.cpu+extra.cpu)/float64(max(1, c.cpu)), float64(u.ram+extra.ram)/float64(max(1, c.ram)))
}

// A rule returns the host for a VM, or -1.
type rule struct {
	name   string
	choose func(f *fleet, v vm, random *rand.Rand) int
}

var peers = []rule{
	{"random fit", func(f *fleet, v vm, random *rand.Rand) int { return f.emptiestOf(1, v, random) }},
	{"two choices", func(f *fleet, v vm, random *rand.Rand) int { return f.emptiestOf(2, v, random) }},
	{"emptiest, full scan", func(f *fleet, v vm, _ *rand.Rand) int {
		return f.lowest(v, func(host int) float64 { return f.share(host, size{}) })
	}},
	{"best fit, full scan", func(f *fleet, v vm, _ *rand.Rand) int {
		return f.lowest(v, func(host int) float64 { return -f.share(host, v.size) })
	}},
}

// emptiestOf draws hosts without replacement until it has seen that many fit.
func (f *fleet) emptiestOf(choices int, v vm, random *rand.Rand) int {
	best, drawn := -1, map[int]bool{}
	for choices > 0 && len(drawn) < len(f.capacity) {
		host := random.IntN(len(f.capacity))
		if drawn[host] {
			continue
		}
		drawn[host] = true
		if f.probe(v, host) {
			choices--
			if best < 0 || f.share(host, size{}) < f.share(best, size{}) {
				best = host
			}
		}
	}
	return best
}

func (f *fleet) lowest(v vm, score func(host int) float64) int {
	best, lowest := -1, math.Inf(1)
	for host := range f.capacity {
		if f.probe(v, host) && score(host) < lowest {
			best, lowest = host, score(host)
		}
	}
	return best
}

func (r rule) simulate(hosts []size, trace []vm, seed uint64) *fleet {
	f, random := newFleet(hosts), rand.New(rand.NewPCG(seed, 0))
	for _, v := range trace {
		before := f.probes
		host := r.choose(f, v, random)
		f.put(v, host)
		if host < 0 {
			f.probes = before // the placer's metric leaves out a refusal's probes too
		}
	}
	return f
}

// summary describes a fleet after a trace.
type summary struct {
	broken    int     // hosts over capacity, and groups with two members on a host
	deviation float64 // of the hosts' largest share
	empty     int
	room      int64 // how many more of a large VM would fit
}

func (f *fleet) summarize(large size) (s summary) {
	var sum, squares float64
	for host, c := range f.capacity {
		u, share := f.used[host], f.share(host, size{})
		sum += share
		squares += share * share
		if u.cpu > c.cpu || u.ram > c.ram {
			s.broken++
		}
		if u == (size{}) {
			s.empty++
		}
		s.room += min((c.cpu-u.cpu)/max(1, large.cpu), (c.ram-u.ram)/max(1, large.ram))
	}
	for _, n := range f.members {
		if n > 1 {
			s.broken++
		}
	}
	n := float64(len(f.capacity))
	s.deviation = math.Sqrt(max(0, squares/n-sum*sum/n/n))
	return s
}
