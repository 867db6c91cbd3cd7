package proxy

import (
	"bytes"
	"errors"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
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

// lookups sends a loop's questions to the directory. A batch fills while the
// last is out, so batches grow with the load.
type lookups struct {
	filling *round
	spare   []*round
	out     chan *round
	answers *pool.Batch // while its clients are being served
	members []pool.Member
}

type round struct {
	pool.Batch
	pool    *pool.Pool
	clients []*client
}

func newLookups() lookups {
	q := lookups{filling: &round{}, out: make(chan *round, maxBatches)}
	for range maxBatches {
		q.spare = append(q.spare, &round{})
	}
	return q
}

// need is what a command wants of the directory.
type need struct {
	claim    bool
	together bool // its keys are not split
}

// ask stops a client until the directory has answered for l.keys, and for the commands behind.
func (l *loop) ask(c *client) {
	if l.lookups.filling.Len() >= fullBatch {
		l.sendLookups()
	}
	r := l.lookups.filling
	// If the last answers fell short, what was cached then has been evicted since. That could go on for ever.
	l.askFor(&r.Batch, l.need, c.size, c.covered > 0)
	r.clients, c.asking, c.covered = append(r.clients, c), true, c.size
	var ahead resp.Parser
	// No further than the window lets go at once, since an answer of absent is not kept.
	for n, reads := 1, 1; n < aheadCommands && reads < maxDepth && r.Len() < 16*fullBatch; n++ {
		size, _ := ahead.Parse(c.in.bytes()[c.covered:], &l.cmd)
		if size == 0 {
			return
		}
		if spec := command.Lookup(l.cmd.Args); spec != nil && spec.Kind != command.Unsupported && spec.ArityOK(len(l.cmd.Args)) {
			if spec.Kind == command.Transaction { // its keys must be claimed together
				return
			}
			reads += min(spec.Values(l.cmd.Args), 1)
			l.keys = spec.AppendKeys(l.keys[:0], l.cmd.Args)
			l.askFor(&r.Batch, need{spec.Creates || spec.Timeout(l.cmd.Args) > 0, spec.Kind == command.Keyed || spec.Kind == command.Script}, size, false)
		}
		c.covered += size
	}
}

func (l *loop) cached(u store.Unit) bool { return l.slots[l.view.Cached(u)] != nil }

// askOnRing is askFor while an adoption records keys where the ring puts them.
func (l *loop) askOnRing(b *pool.Batch, n need, evenCached bool) {
	for _, key := range l.keys {
		if u, _ := l.pool.Naming.Unit(key); evenCached || !l.cached(u) {
			if b.Look(u); n.claim || n.together && len(l.keys) > 1 {
				b.ClaimOn(u, l.view.Ring.Locate(key))
			}
		}
	}
}

func (l *loop) askFor(b *pool.Batch, n need, size int, evenCached bool) {
	if l.view.Ring != nil {
		l.askOnRing(b, n, evenCached)
		return
	}
	members, several, missing := l.lookups.members[:0], false, evenCached
	for _, key := range l.keys {
		u, plain := l.pool.Naming.Unit(key)
		if cached := !evenCached && l.cached(u); n.together || !cached {
			members = append(members, pool.Member{Unit: u, Plain: plain})
			several, missing = several || u != members[0].Unit, missing || !cached
		}
	}
	switch l.lookups.members = members; {
	case !missing:
	case n.together && several:
		b.Together(members, size)
	default:
		for _, m := range members {
			if n.claim {
				b.Claim(m.Unit, size/len(l.keys))
			} else {
				b.Look(m.Unit)
			}
		}
	}
}

func (l *loop) sendLookups() {
	q := &l.lookups
	idle, full := len(q.spare) == maxBatches, q.filling.Len() >= fullBatch
	if last := len(q.spare) - 1; last >= 0 && len(q.filling.clients) > 0 && (idle || full) {
		q.filling.pool = l.pool
		q.out <- q.filling
		q.filling, q.spare = q.spare[last], q.spare[:last]
	}
}

// resolve runs beside the loop.
func (l *loop) resolve() {
	for r := range l.lookups.out {
		r.pool.Resolve(&r.Batch)
		l.post(func() { l.answered(r) })
	}
}

// answered uses the answers now or never: that a unit is absent is not
// announced when it stops being true.
func (l *loop) answered(r *round) {
	l.lookups.answers = &r.Batch
	for _, c := range r.clients {
		c.asking = false
		l.touch(c)
		if l.serve(c); !c.asking {
			c.covered = 0
		}
	}
	clear(r.clients)
	r.clients = r.clients[:0]
	r.Reset()
	l.lookups.answers, l.lookups.spare = nil, append(l.lookups.spare, r)
}

var (
	holdForReserved = refuse("ERR keys that start with " + store.KeyPrefix + " are reserved for the directory")
	holdForConflict = refuse("ERR the key has different values on two nodes; see `ideaproxy check`")
	holdForView     = &hold{untilPatience, "TRYAGAIN the key is on a node that this proxy does not know yet"}
)

// locate returns the backend of a key's unit, or nil if the unit is absent.
func (l *loop) locate(c *client, key []byte, u store.Unit) (*backend, *hold) {
	if l.view.Ring != nil && !l.view.Recording && l.view.Ready {
		return l.backendOf(l.view.Ring.Locate(key)), nil
	}
	// Answers come before the cache, so that one pipeline sees one truth about a unit.
	answers := l.lookups.answers
	if answers != nil && c.covered > 0 {
		if entry, ok := answers.Answer(l.view, u); ok {
			// Until the adoption ends, a key with no entry may be one that it has not reached.
			if entry.Node == 0 && l.view.Ring != nil && !l.need.claim {
				entry.Node = l.view.Ring.Locate(key)
			}
			return l.follow(entry)
		}
	}
	if b := l.slots[l.view.Cached(u)]; b != nil {
		l.stats.CacheHits++
		return b, nil
	}
	switch {
	case !l.view.Ready:
		return nil, directoryHold(l.pool.Problem())
	case answers != nil && c.covered > 0 && answers.Err != nil:
		return nil, directoryHold(answers.Err)
	}
	return nil, holdForEntry
}

func isReserved(key []byte) bool { return bytes.HasPrefix(key, []byte(store.KeyPrefix)) }

func (l *loop) follow(e store.Entry) (*backend, *hold) {
	b := l.backendOf(e.Node)
	switch {
	case e.Mark == store.Conflicted:
		return nil, holdForConflict
	case e.Mark == store.Moving:
		for _, end := range []*backend{b, l.backendOf(uint32(e.Arg))} {
			if end != nil && end.node.Link.Err() != nil {
				return nil, nodeDown(end, end.node.Link.Err()) // the move cannot end without it
			}
		}
		return nil, holdForMove
	case b == nil && e.Node != 0:
		return nil, holdForView
	case b == nil:
		return nil, l.connectedToPool()
	}
	return b, nil
}

// connectedToPool says why "absent" cannot be believed, or is nil. A proxy that is
// connected to no node would not notice if another directory took them all over.
func (l *loop) connectedToPool() *hold {
	why := holdForAnyNode
	for _, n := range l.view.Nodes {
		b := l.backendOf(n.ID)
		var h *hold
		if err := n.Link.Err(); err != nil && !node.IsReply(err) { // an idle connection may be dead and still open
			h = nodeDown(b, err)
		} else if b.open {
			return nil
		} else {
			h = l.usable(b)
		}
		if why == holdForAnyNode || h.until == untilPatience { // a dial under way is worth the wait
			why = h
		}
	}
	return why
}

func directoryHold(err error) *hold {
	if err == nil || errors.Is(err, store.ErrStale) {
		err = store.ErrRebuilding
	}
	if errors.Is(err, store.ErrRebuilding) {
		return &hold{untilPatience, "LOADING " + err.Error()}
	}
	return &hold{untilFailed, "ERR " + err.Error()}
}
