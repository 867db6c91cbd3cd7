package protocol

import (
	"context"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/store"
)

// CallSize is the most units or keys in one call to the directory or a node.
const CallSize = 1000

// Lease is a session's right to write to the directory. It leaves out what only a move may write.
type Lease struct {
	Ctx     context.Context // ends with the session
	env     *env.Env
	granted *store.Lease
	seq     uint64 // the log's position, once an update has told it
}

// Nodes returns the topology. Only the lease's holder can change it, so it is newer than any job's copy.
func (l *Lease) Nodes() store.Topology { return l.granted.Nodes }

// Ready reports whether the directory is complete, rather than being rebuilt.
func (l *Lease) Ready() bool { return l.granted.Ready }

// Serving reports whether proxies serve from the directory, as they do through most of a rebuild.
func (l *Lease) Serving() bool { return l.granted.Serving }

// Missing reports whether a rebuild has yet to take a node over. Its seal is then evidence, and must stay as it is.
func (l *Lease) Missing(n store.Node) bool { return !l.Ready() && n.Rebuild.Stage == store.Missing }

// Format returns how the directory is stored.
func (l *Lease) Format() store.Format { return l.granted.Format }

// Current returns the latest record of a node, if it is still live.
func (l *Lease) Current(n store.Node) (store.Node, error) {
	if now, ok := l.Nodes().ByID(n.ID); ok {
		return now, nil
	}
	return n, fmt.Errorf("node %s has left the pool", n.Name)
}

// Swap changes entries without a barrier, so no proxy may be routing by their old side. It drops none of a live node.
func (l *Lease) Swap(swaps []store.Swap) error {
	if err := l.checkDrops(swaps, nil); err != nil {
		return err
	}
	for part := range slices.Chunk(swaps, CallSize) {
		if err := l.write(store.Update{Swaps: part}); err != nil {
			return err
		}
	}
	return nil
}

// SetNodes stores a topology, and does not wait for the proxies to learn of it.
func (l *Lease) SetNodes(nodes store.Topology) error { return l.write(store.Update{Nodes: nodes}) }

// Reserve makes room for so many entries in an empty directory.
func (l *Lease) Reserve(entries int64) error { return l.write(store.Update{Expect: entries}) }

// Serve lets proxies serve while the rebuild goes on.
func (l *Lease) Serve() error { return l.write(store.Update{Serve: true}) }

// EndRebuild stores a topology, and declares the directory complete.
func (l *Lease) EndRebuild(nodes store.Topology) error {
	return l.write(store.Update{Nodes: nodes, Ready: true})
}

// BeginUpgrade shuts out the proxies that know only format 1.
func (l *Lease) BeginUpgrade() error { return l.granted.BeginUpgrade(l.Ctx) }

// EndUpgrade makes the directory [store.Guarded].
func (l *Lease) EndUpgrade() error { return l.granted.EndUpgrade(l.Ctx) }

// InvalidateDrain must come before a mover gives a node an entry. A drain that has just counted no entries there
// would retire the node. So this changes a draining node's record, which makes the drain count again.
func (l *Lease) InvalidateDrain(n store.Node) error {
	nodes := slices.Clone(l.Nodes())
	i := slices.IndexFunc(nodes, func(o store.Node) bool { return o.ID == n.ID && o.State == store.Draining })
	if i < 0 {
		return nil
	}
	nodes[i].Revision++
	return l.SetNodes(nodes)
}

// apply makes an update, and returns the log's position.
func (l *Lease) apply(u store.Update) (_ uint64, err error) {
	if t := l.Table(); t != nil && len(u.Swaps) > 0 {
		return l.applyToTable(t, u)
	}
	l.seq, err = l.granted.Apply(l.Ctx, u)
	return l.seq, err
}

// position returns the log's position, which only the lease's holder can change.
func (l *Lease) position() (uint64, error) {
	if l.seq != 0 {
		return l.seq, nil
	}
	return l.apply(store.Update{})
}

func (l *Lease) write(u store.Update) error {
	_, err := l.apply(u)
	return err
}

// renew succeeds only if no later lease has been granted.
func (l *Lease) renew() error { return l.granted.Renew(l.Ctx) }
