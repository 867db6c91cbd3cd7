package balance

import (
	"context"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
)

// blockKeys is how many keys are made ahead, so that making them is not timed.
const blockKeys = 4096

// A setting is everything that the rows of one table share.
type setting struct {
	work    work
	nodes   []node
	spare   node // the one that joins
	routers int
	news    int  // keys between two refreshes of the routers' loads
	herd    bool // a router counts its own keys once, not once for each router
	churn   int
	seed    uint64
}

// A run is one scheme at work in one setting.
type run struct {
	setting
	progress func(keys int)

	where   []int32 // by key
	loads   []float64
	placed  int
	probes  int
	elapsed time.Duration
}

// passes is how many times measure goes through the keys.
func (s setting) passes() int { return 3 + s.churn }

// maxWeight is the pool's weight once the spare has joined.
func (s setting) maxWeight() int { return totalWeight(s.nodes) + s.spare.weight }

func measure(ctx context.Context, sch scheme, s setting, progress func(keys int)) (result, error) {
	r := &run{setting: s, progress: progress, where: make([]int32, s.work.keys), loads: make([]float64, len(s.nodes))}
	res := result{Scheme: sch.name, Nodes: len(s.nodes), Keys: s.work.keys, Routers: s.routers}
	if sch.ring != nil {
		r.measureRing(ctx, sch, &res)
	} else {
		r.measureChooser(ctx, sch, &res)
	}
	res.Gap, res.MaxOverMean = imbalance(r.loads, s.nodes)
	res.Probes = float64(r.probes) / float64(r.placed)
	res.Nanoseconds = float64(r.elapsed) / float64(r.placed)
	return res, ctx.Err()
}

// imbalance compares each node with its share of the total, by weight.
func imbalance(loads []float64, nodes []node) (gap, ratio float64) {
	total, weight := sum(loads), float64(totalWeight(nodes))
	for i, load := range loads {
		share := total * float64(nodes[i].weight) / weight
		gap = max(gap, load-share)
		ratio = max(ratio, load/share)
	}
	return gap, ratio
}

func sum(xs []float64) (total float64) {
	for _, x := range xs {
		total += x
	}
	return total
}

type item struct {
	number int
	key    string
	size   float64
}

// pass visits the keys that pick accepts, or all if it is nil, a block at a time.
func (r *run) pass(ctx context.Context, pick func(i int) bool, visit func([]item)) {
	block := make([]item, 0, blockKeys)
	for first := 0; first < r.work.keys && ctx.Err() == nil; first += blockKeys {
		block = block[:0]
		end := min(first+blockKeys, r.work.keys)
		for i := first; i < end; i++ {
			if pick == nil || pick(i) {
				block = append(block, item{i, r.work.key(i), r.work.size(i)})
			}
		}
		visit(block)
		r.progress(end - first)
	}
}

// locateAll shows visit every key's node, and returns how long the ring took.
func (r *run) locateAll(ctx context.Context, locate ring, visit func(it item, node int32)) (elapsed time.Duration) {
	index := map[string]int32{r.spare.name: int32(len(r.nodes))}
	for i, n := range r.nodes {
		index[n.name] = int32(i)
	}
	names := make([]string, blockKeys)
	r.pass(ctx, nil, func(block []item) {
		start := time.Now()
		for k, it := range block {
			names[k] = locate(it.key)
		}
		elapsed += time.Since(start)
		for k, it := range block {
			name, _, _ := strings.Cut(names[k], "#") // see aliases
			visit(it, index[name])
		}
	})
	return elapsed
}

func (r *run) measureRing(ctx context.Context, sch scheme, res *result) {
	var locate ring
	locate, res.Bytes = measureHeap(func() ring { return sch.ring(r.nodes, r.maxWeight()) })
	r.placed = r.work.keys
	r.elapsed = r.locateAll(ctx, locate, func(it item, node int32) {
		r.where[it.number] = node
		r.loads[node] += it.size
	})
	r.progress(r.churn * r.work.keys) // a ring puts every key back where it was

	n := len(r.nodes)
	res.JoinLost, res.JoinMoved = r.remap(ctx, sch, append(r.nodes[:n:n], r.spare))
	res.LeaveLost, res.LeaveMoved = r.remap(ctx, sch, r.nodes[:n-1])
}

// remap returns the percentage of keys that a ring of other nodes looks for in
// the wrong place though their node is still there, and that change node at all.
func (r *run) remap(ctx context.Context, sch scheme, nodes []node) (lost, moved float64) {
	r.locateAll(ctx, sch.ring(nodes, r.maxWeight()), func(it item, node int32) {
		if old := r.where[it.number]; old != node {
			moved++
			if int(old) < len(nodes) {
				lost++
			}
		}
	})
	return r.percent(lost), r.percent(moved)
}

func (r *run) percent(keys float64) float64 { return 100 * keys / float64(r.work.keys) }

func (r *run) measureChooser(ctx context.Context, sch scheme, res *result) {
	routers := make([]chooser, r.routers)
	build := func() chooser { return sch.chooser(r.nodes, r.work.meanSize*r.step()) }
	routers[0], res.Bytes = measureHeap(build)
	for i := 1; i < len(routers); i++ {
		routers[i] = build()
	}
	res.Entries = r.work.keys

	insert := func(block []item) { r.insert(routers, block) }
	r.pass(ctx, nil, insert)
	for round := 1; round <= r.churn && ctx.Err() == nil; round++ {
		half := func(i int) bool { return uniform(r.seed, round, i) < 0.5 }
		for i, node := range r.where {
			if half(i) {
				c, size := routers[i%len(routers)], r.work.size(i)
				c.SetLoad(int(node), max(0, c.Load(int(node))-size*r.step()))
				r.loads[node] = max(0, r.loads[node]-size)
			}
		}
		r.pass(ctx, half, insert)
	}

	// The directory finds every key where it is, so none is lost.
	res.JoinMoved, res.LeaveMoved = r.rebalance()
	r.progress(2 * r.work.keys)
}

// step is how many times a router counts one of its own keys.
func (s setting) step() float64 {
	if s.herd {
		return 1
	}
	return float64(s.routers)
}

// insert gives the keys to the routers in turn. Each knows the true loads as
// of the last refresh, and its own keys since.
func (r *run) insert(routers []chooser, block []item) {
	start, step := time.Now(), r.step()
	for _, it := range block {
		c := routers[0]
		if len(routers) > 1 {
			c = routers[r.placed%len(routers)]
			if r.placed%r.news == 0 {
				r.refreshLoads(routers)
			}
		}
		p, _ := c.Place(xxhash.Sum64String(it.key), it.size*step)
		r.where[it.number] = int32(p.Node)
		r.loads[p.Node] += it.size
		r.probes += p.Probes
		r.placed++
	}
	r.elapsed += time.Since(start)
}

func (r *run) refreshLoads(routers []chooser) {
	for _, c := range routers {
		for node, load := range r.loads {
			c.SetLoad(node, load)
		}
	}
}

// rebalance returns the percentage of keys moved to give the spare node its
// share, from nodes above theirs, and the percentage on the node that leaves.
func (r *run) rebalance() (join, leave float64) {
	perWeight := sum(r.loads) / float64(r.maxWeight())
	wanted := perWeight * float64(r.spare.weight)
	given := make([]float64, len(r.nodes))
	for i, node := range r.where {
		if wanted > 0 && r.loads[node]-given[node] > perWeight*float64(r.nodes[node].weight) {
			size := r.work.size(i)
			given[node] += size
			wanted -= size
			join++
		}
		if int(node) == len(r.nodes)-1 {
			leave++
		}
	}
	return r.percent(join), r.percent(leave)
}

// measureHeap builds something and returns the heap that it keeps. The runtime's own
// allocations can swamp a small figure, so that is the median of three.
func measureHeap[T any](build func() T) (T, int64) {
	var sizes []int64
	for {
		before := liveHeap()
		built := build()
		sizes = append(sizes, max(0, liveHeap()-before))
		slices.Sort(sizes)
		if len(sizes) == 3 || sizes[0] > 1<<20 {
			return built, sizes[len(sizes)/2]
		}
	}
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // the first leaves what sync.Pools hold
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}
