package route

import (
	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	// aheadCommands is how far into a pipeline to look for more units to ask about.
	aheadCommands = 512
	// A batch of fullBatch units is sent without waiting for the one before. Larger ones
	// would have the clients move in step, and leave the directory and the nodes idle in turn.
	fullBatch  = 256
	maxBatches = 4
	// With one resolver, the directory would sit idle while answers are cached and the next questions written.
	resolvers = 2
)

// lookups sends a loop's questions to the directory. A batch fills while the last is out, so batches grow with the load.
type lookups struct {
	loop     *event.Loop
	backends *backend.Set
	serve    func(*client.Client)

	filling *round
	spare   []*round
	out     chan *round

	// While a client is served from a batch's answers: that batch, and how far into the client's input it goes.
	answers *pool.Batch
	covered int64

	// Reused from one command to the next.
	members []pool.Member
	ahead   client.Command
}

// round is one batch, and the clients that wait for it.
type round struct {
	pool.Batch
	pool    *pool.Pool
	waiters []waiter
}

type waiter struct {
	client  *client.Client
	covered int64 // the offset in its input up to which the batch has its commands' keys
}

// need is what a command wants of the directory.
type need struct {
	claim    bool // it may create its keys
	together bool // it is not split, so its keys must share a node
}

func (q *lookups) start(loop *event.Loop, backends *backend.Set, serve func(*client.Client)) {
	*q = lookups{loop: loop, backends: backends, serve: serve, filling: &round{}, out: make(chan *round, maxBatches)}
	for range maxBatches {
		q.spare = append(q.spare, &round{})
	}
	for range resolvers {
		go q.resolve()
	}
}

// answersFor returns the batch that has just answered for a client's next command, or nil.
func (q *lookups) answersFor(c *client.Client) *pool.Batch {
	if q.answers != nil && c.Offset() < q.covered {
		return q.answers
	}
	return nil
}

// ask puts a command's keys in the next batch, with those of the commands behind it.
func (q *lookups) ask(c *client.Client, keys [][]byte, n need) {
	if q.filling.Len() >= fullBatch {
		q.send()
	}
	r := q.filling
	r.Begin(q.backends.View())
	// If the last answers fell short, what was cached then has been evicted since. That could go on for ever.
	evenCached := q.answersFor(c) != nil
	q.add(&r.Batch, keys, n, c.Size(), evenCached)
	covered := c.Size() + q.addAhead(&r.Batch, c.Ahead())
	r.waiters = append(r.waiters, waiter{c, c.Offset() + int64(covered)})
}

// addAhead adds the keys of a pipeline, and returns how many of its bytes that covers.
func (q *lookups) addAhead(b *pool.Batch, input []byte) (covered int) {
	var parser resp.Parser
	cmd := &q.ahead
	// No further than a window lets go at once, since an answer of absent is not kept.
	for n, reads := 1, 1; n < aheadCommands && reads < flow.MaxDepth && b.Len() < 16*fullBatch; n++ {
		size, _ := parser.Parse(input[covered:], &cmd.Command)
		if size == 0 {
			break
		}
		cmd.Spec = command.Lookup(cmd.Args)
		if cmd.Spec == nil && q.backends.View().Searches() { // that one key of a tag is absent says nothing of this command's
			break
		}
		if spec := cmd.Spec; spec != nil && spec.Kind != command.Unsupported && spec.ArityOK(len(cmd.Args)) {
			if spec.Kind == command.Transaction { // its keys must be claimed together
				break
			}
			reads += min(spec.Values(cmd.Args), 1)
			wanted := need{claim: spec.Creates || spec.Timeout(cmd.Args) > 0, together: spec.Kind == command.Keyed || spec.Kind == command.Script}
			q.add(b, cmd.Keys(), wanted, size, false)
		}
		covered += size
	}
	return covered
}

// add asks for the units of one command of so many bytes, unless they are cached.
func (q *lookups) add(b *pool.Batch, keys [][]byte, n need, size int, evenCached bool) {
	if q.backends.View().Ring != nil {
		q.addOnRing(b, keys, n, evenCached)
		return
	}
	members := q.members[:0]
	several, missing := false, evenCached
	for _, key := range keys {
		u, plain := q.backends.Pool().Naming.Unit(key)
		cached := !evenCached && q.backends.Cached(u) != nil
		if n.together || !cached { // a cached unit shows where its companions should be claimed
			members = append(members, pool.Member{Unit: u, Plain: plain})
			several = several || u != members[0].Unit
			missing = missing || !cached
		}
	}
	q.members = members
	switch {
	case !missing:
	case n.together && several:
		b.Together(members, size)
	default:
		for _, m := range members {
			if n.claim {
				b.Claim(m.Unit, size/len(keys))
			} else {
				b.Look(m.Unit)
			}
		}
	}
	if missing && q.backends.View().Searches() {
		b.Name(q.backends.Pool().Naming, keys)
	}
}

// addOnRing is add while an adoption records keys where the ring puts them.
func (q *lookups) addOnRing(b *pool.Batch, keys [][]byte, n need, evenCached bool) {
	for _, key := range keys {
		u, _ := q.backends.Pool().Naming.Unit(key)
		if !evenCached && q.backends.Cached(u) != nil {
			continue
		}
		b.Look(u)
		if n.claim || n.together && len(keys) > 1 {
			b.ClaimOn(u, q.backends.View().Ring.Locate(key))
		}
	}
}

// send passes the batch to a resolver, if no other is out or this one is full.
func (q *lookups) send() {
	idle, full := len(q.spare) == maxBatches, q.filling.Len() >= fullBatch
	if last := len(q.spare) - 1; last >= 0 && len(q.filling.waiters) > 0 && (idle || full) {
		q.filling.pool = q.backends.Pool()
		q.out <- q.filling
		q.filling = q.spare[last]
		q.spare = q.spare[:last]
	}
}

// resolve runs beside the loop.
func (q *lookups) resolve() {
	for r := range q.out {
		r.pool.Resolve(&r.Batch)
		q.loop.Post(func() { q.answered(r) })
	}
}

// answered serves a batch's clients at once, and then drops its answers. They cannot be kept for a later
// turn: another proxy may claim a unit that was absent, and nothing tells this one when that happens.
func (q *lookups) answered(r *round) {
	q.answers = &r.Batch
	for _, w := range r.waiters {
		q.covered = w.covered
		w.client.Resume()
		q.serve(w.client)
	}
	q.answers = nil
	clear(r.waiters)
	r.waiters = r.waiters[:0]
	r.Reset()
	q.spare = append(q.spare, r)
}

// How far into a pipeline Prefetch reads.
const (
	prefetchCommands = 16
	prefetchBytes    = 4 << 10
)

// Prefetch is called for each new command, and now and then reads the cache for those behind it.
// An entry is seldom in the processor's cache. Read one after another, those misses overlap.
func (r *Router) Prefetch(c *client.Client) {
	if c.Prefetched > 0 {
		c.Prefetched--
	} else if len(c.Ahead()) > 0 {
		r.prefetch(c)
	}
}

// prefetch takes each command's first argument for its key. A wrong guess costs only time.
func (r *Router) prefetch(c *client.Client) {
	rest := c.Ahead()
	if view := r.backends.View(); r.lookups.answers != nil || view.Ring != nil || view.Table != nil {
		return
	}
	rest = rest[:min(len(rest), prefetchBytes)]
	var units [prefetchCommands]store.Unit
	var parser resp.Parser
	ahead := &r.lookups.ahead
	for ; c.Prefetched < prefetchCommands && len(rest) > 0 && rest[0] == '*'; c.Prefetched++ {
		size, _ := parser.Parse(rest, &ahead.Command)
		if size == 0 || len(ahead.Args) < 2 {
			break
		}
		units[c.Prefetched], _ = r.backends.Pool().Naming.Unit(ahead.Args[1])
		rest = rest[size:]
	}
	r.backends.View().Warm(units[:c.Prefetched])
}
