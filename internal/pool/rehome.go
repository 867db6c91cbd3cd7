package pool

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool/link"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	maxRehomed   = 2000            // keys in one batch; a node has one batch running and one waiting, of each kind
	maxOccupied  = 1 << 16         // units that are remembered to have keys, for each node
	occupiedFor  = 5 * time.Second // how long they are
	rehomeRetry  = 5 * time.Second // the longest rest after a batch has failed
	rehomeBudget = time.Minute     // for one batch, scans included
)

// rehoming is one node's queues. Plain keys have their own, so that they never wait for a scan.
type rehoming struct{ plain, grouped rehomeQueue }

// rehomeQueue collects the keys that arrive while a batch runs into the next batch.
type rehomeQueue struct {
	mu       sync.Mutex
	next     *rehomeBatch
	running  bool
	resting  bool // after a failure, when writes go to the node without waiting
	occupied map[store.Unit]time.Time
}

type rehomeBatch struct {
	keys []string
	done chan struct{}
}

// CanRehome reports whether a write that is bound for a node should go through Rehome first.
func (v *View) CanRehome(n *Node) bool {
	return v.Complete() && v.Ring == nil && v.Table == nil && n.Clean() && v.openBeside(n.ID) != nil
}

// openBeside returns a node that takes new keys, other than the one with this id, or nil.
func (v *View) openBeside(id uint32) *Node {
	if i := slices.IndexFunc(v.Nodes, func(n *Node) bool { return n.ID != id && n.Open() }); i >= 0 {
		return v.Nodes[i]
	}
	return nil
}

// Rehome frees those of the keys' units that have no key on their node, if that takes no new keys. It gives up
// after the pool's patience, and reports nothing: a unit that stays has its write answered by the node.
func (p *Pool) Rehome(ctx context.Context, byNode map[*Node][]string) {
	ctx, cancel := context.WithTimeout(ctx, p.Patience)
	defer cancel()
	var batches []*rehomeBatch
	for n, keys := range byNode {
		if refusal := n.Link.ConfirmRefusal(); refusal != nil && !errors.Is(refusal, link.ErrWritesWait) {
			batches = append(batches, p.enqueue(ctx, n, keys)...)
		}
	}
	for _, b := range batches {
		select {
		case <-b.done:
		case <-ctx.Done():
		}
	}
}

// enqueue returns the batches that the keys have joined.
func (p *Pool) enqueue(ctx context.Context, n *Node, keys []string) (batches []*rehomeBatch) {
	// Most writes are to a key that exists, and need not wait behind a batch.
	if reply, err := n.Link.Do(ctx, append([]string{"EXISTS"}, keys...)...); err != nil || reply.Int == int64(len(keys)) {
		return nil
	}
	for _, key := range keys {
		u, plain := p.Naming.Unit([]byte(key))
		q := &n.rehoming.grouped
		if plain {
			q = &n.rehoming.plain
		}
		b, idle := q.add(u, key)
		if idle {
			go p.runRehoming(n.ID, q, plain)
		}
		if b != nil && !slices.Contains(batches, b) {
			batches = append(batches, b)
		}
	}
	return batches
}

// runRehoming runs a queue's batches until it is empty.
func (p *Pool) runRehoming(id uint32, q *rehomeQueue, plain bool) {
	rest := choreEvery
	for b := q.take(); b != nil; b = q.take() {
		start := time.Now()
		occupied, err := p.rehomeBatch(id, b.keys)
		if !plain {
			q.remember(occupied)
		}
		close(b.done)
		switch {
		case err != nil && p.ctx.Err() == nil:
			p.Log.Warn("cannot take new keys away from a node that refuses them", "cause", err)
			q.rest()
			wakeup.Sleep(p.ctx, rest, nil)
			rest = min(2*rest, rehomeRetry)
		case !plain: // so that the node is being scanned for half of the time at most
			wakeup.Sleep(p.ctx, time.Since(start), nil)
		}
	}
}

func (p *Pool) rehomeBatch(id uint32, keys []string) ([]store.Unit, error) {
	v := p.View()
	n, live := v.topology.ByID(id)
	witness := v.openBeside(id)
	if !live || witness == nil || !v.Complete() {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(p.ctx, rehomeBudget)
	defer cancel()
	return v.Mover.Rehome(ctx, mover.RehomeRequest{Node: n, Witness: witness.Node, Keys: keys})
}

// add returns the batch that the key has joined, if any, and whether the caller must start running the queue.
func (q *rehomeQueue) add(u store.Unit, key string) (b *rehomeBatch, idle bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.resting || time.Since(q.occupied[u]) < occupiedFor {
		return nil, false
	}
	if q.next == nil {
		q.next = &rehomeBatch{done: make(chan struct{})}
	}
	if len(q.next.keys) == maxRehomed {
		return nil, false
	}
	q.next.keys = append(q.next.keys, key)
	idle = !q.running
	q.running = true
	return q.next, idle
}

// take returns the waiting batch. If there is none, the caller must stop running the queue.
func (q *rehomeQueue) take() *rehomeBatch {
	q.mu.Lock()
	defer q.mu.Unlock()
	b := q.next
	q.next = nil
	q.running = b != nil
	q.resting = false
	return b
}

// rest lets the waiting writes go to the node, and queues no more until the next take.
func (q *rehomeQueue) rest() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.resting = true
	if q.next != nil {
		close(q.next.done)
		q.next = &rehomeBatch{keys: q.next.keys, done: make(chan struct{})}
	}
}

func (q *rehomeQueue) remember(units []store.Unit) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.occupied == nil || len(q.occupied)+len(units) > maxOccupied {
		q.occupied = map[store.Unit]time.Time{}
	}
	for _, u := range units {
		q.occupied[u] = time.Now()
	}
}
