package env

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/store"
)

// Mirror is a mover's copy of the directory's table of groups. Only the lease's holder
// changes that table, so within a session the copy is exact. It is safe for concurrent use.
type Mirror struct {
	latest atomic.Pointer[group.Copy]

	mu    sync.Mutex
	read  uint64 // the log's position at the last Refresh
	nodes store.Topology
}

// Copy returns the table as it was last read or written.
func (m *Mirror) Copy() group.Copy {
	if c := m.latest.Load(); c != nil {
		return *c
	}
	return group.Copy{}
}

// Refresh reads what has changed, and returns the table with the topology of the same moment.
func (m *Mirror) Refresh(ctx context.Context, directory *store.Store) (group.Copy, store.Topology, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	state, err := directory.Follow(ctx, m.read)
	if err != nil {
		return group.Copy{}, nil, err
	}
	next, _, _, err := m.Copy().Follow(state) // this mover's own records come again, and change nothing
	if err != nil {
		return group.Copy{}, nil, err
	}
	m.latest.Store(&next)
	m.read = state.Seq
	if state.Nodes != nil {
		m.nodes = state.Nodes
	}
	return next, m.nodes, nil
}

// Advance takes the table as a session has just written it.
func (m *Mirror) Advance(c group.Copy) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if c.Seq > m.Copy().Seq {
		m.latest.Store(&c)
	}
}
