// Package balance owns one pool's loads, and chooses the node for each new unit.
// It touches neither the directory nor any key, so its mistakes cost balance only.
//
// It counts what this proxy and its peers place, corrects the counts from the
// nodes' own readings, and steers a router by them: see docs/balance.md.
// The logic is in ledger, which has no clock, lock or network. Balancer adds
// those.
package balance

import (
	"cmp"
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/cluster"
)

const (
	// tick is the ledger's unit of time, and the time between gossip reports.
	tick = 100 * time.Millisecond

	defaultInterval = 500 * time.Millisecond
)

// A Node is one Redis server of the pool.
type Node struct {
	ID     uint32 // may change for a name
	Name   string // the same on every proxy
	Weight int    // at least 1
}

// A Reading is what a node says it holds.
type Reading struct{ Keys, Bytes int64 }

// Options configures a Balancer.
type Options struct {
	Pool string

	// Bytes balances bytes instead of keys.
	Bytes bool

	// Cluster carries gossip, and may be shared between pools. Nil turns it off.
	Cluster *cluster.Cluster

	// Read takes one reading of a node. It is called concurrently, and must
	// return when ctx ends.
	Read func(ctx context.Context, name string) (Reading, error)

	// Interval is the time between polls, rounded up to a multiple of 100 ms.
	// Drift takes two polls to correct. The default is 500 ms.
	Interval time.Duration
}

// A Balancer places one pool's new units. It is safe for concurrent use.
type Balancer struct {
	opts Options

	mu     sync.Mutex
	ledger *ledger
}

// New returns a Balancer with no nodes.
func New(opts Options) *Balancer {
	interval := (cmp.Or(opts.Interval, defaultInterval) + tick - 1) / tick
	return &Balancer{opts: opts, ledger: newLedger(rand.Uint64(), max(1, int64(interval)))}
}

// SetNodes replaces the list of nodes. A name already known keeps its load and
// stays open or closed; a new one starts empty and closed.
func (b *Balancer) SetNodes(nodes []Node) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ledger.setNodes(nodes)
}

// SetOpen says whether a node takes new units. An unknown id is ignored.
func (b *Balancer) SetOpen(id uint32, open bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ledger.setOpen(id, open)
}

// Place chooses a node for a new unit, or reports false if none is open. size
// is the length of the request that creates it. Place does not allocate.
func (b *Balancer) Place(unit uint64, size int) (id uint32, ok bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.ledger.place(unit, b.cost(size))
}

// Put counts a new unit whose node the caller chose, to keep it beside others.
func (b *Balancer) Put(id uint32, size int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ledger.put(id, b.cost(size))
}

// Undo takes back a Place or a Put whose claim lost.
func (b *Balancer) Undo(id uint32, size int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ledger.undo(id, b.cost(size))
}

// Effort returns how many units Place has placed, and in how many rounds.
func (b *Balancer) Effort() (placements, rounds int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.ledger.placements, b.ledger.rounds
}

func (b *Balancer) cost(size int) uint64 {
	if b.opts.Bytes {
		return uint64(max(size, 1))
	}
	return 1
}

// Refresh reads every node now and takes the readings as the loads. A node that does not
// answer within a second keeps its load.
func (b *Balancer) Refresh(ctx context.Context) {
	b.mu.Lock()
	names, before := b.ledger.names(), b.ledger.counts()
	b.mu.Unlock()

	loads, _ := b.readAll(ctx, names)

	b.mu.Lock()
	defer b.mu.Unlock()
	b.ledger.setLoads(loads, before)
}

// Run polls the nodes and gossips until ctx ends. Call it once.
func (b *Balancer) Run(ctx context.Context) {
	var polls sync.WaitGroup
	defer polls.Wait()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		heard := b.receive()

		b.mu.Lock()
		b.ledger.advance(heard)
		if b.ledger.startPoll() {
			names := b.ledger.names()
			polls.Go(func() { b.poll(ctx, names) })
		}
		b.mu.Unlock()

		b.publish()
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (b *Balancer) poll(ctx context.Context, names []string) {
	loads, took := b.readAll(ctx, names)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ledger.finishPoll(loads, int64(took/tick)+1)
}

// receive returns the well-formed reports that arrived since the last tick.
func (b *Balancer) receive() (heard []report) {
	if b.opts.Cluster == nil {
		return nil
	}
	for _, state := range b.opts.Cluster.Heard(b.opts.Pool) {
		if r, ok := decodeReport(state); ok {
			heard = append(heard, r)
		}
	}
	return heard
}

func (b *Balancer) publish() {
	if b.opts.Cluster == nil {
		return
	}
	b.mu.Lock()
	r := b.ledger.report()
	b.mu.Unlock()
	// A refusal is one more lost report: the peers carry on without it.
	_ = b.opts.Cluster.Publish(b.opts.Pool, r.encode())
}

const (
	readTimeout = time.Second // for all the nodes together
	maxReaders  = 128
)

// readings holds the load of each node that answered.
type readings map[nodeKey]uint64

// readAll reads the nodes as nearly at once as it can. It also returns how
// long the last answer took, so that a node that hangs does not make the others' readings look slow.
func (b *Balancer) readAll(ctx context.Context, names []string) (loads readings, took time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	var (
		mu      sync.Mutex
		readers errgroup.Group
		start   = time.Now()
	)
	loads = make(readings, len(names))
	readers.SetLimit(maxReaders)
	// In random order, or the same nodes would always queue behind those that hang.
	for _, i := range rand.Perm(len(names)) {
		readers.Go(func() error {
			if load, ok := b.read(ctx, names[i]); ok {
				mu.Lock()
				defer mu.Unlock()
				loads[keyOf(names[i])] = load
				took = time.Since(start)
			}
			return nil
		})
	}
	_ = readers.Wait() // a reader never fails: its node is left out
	return loads, took
}

func (b *Balancer) read(ctx context.Context, name string) (load uint64, ok bool) {
	if ctx.Err() != nil {
		return 0, false
	}
	r, err := b.opts.Read(ctx, name)
	n := r.Keys
	if b.opts.Bytes {
		n = r.Bytes
	}
	return uint64(n), err == nil && n >= 0
}
