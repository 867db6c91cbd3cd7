package pool

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ideaproxy/ideaproxy/internal/balance"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool/link"
	"github.com/ideaproxy/ideaproxy/store"
)

// Node is a live node.
type Node struct {
	store.Node
	Link *link.Link

	onRing bool
	// These are passed from layout to layout with Link.
	seal     *atomic.Pointer[sealReading]
	rehoming *rehoming
}

// Clean reports whether the node is up, and is known to hold no strays.
func (n *Node) Clean() bool {
	runID := n.Link.LastRunID()
	return runID != "" && (runID == n.RunID || n.onRing)
}

// Open reports whether the node takes new keys.
func (n *Node) Open() bool { return n.inService() && (n.onRing || n.Link.Refusal() == nil) }

// inService reports whether the node would take new keys, if it took writes.
func (n *Node) inService() bool { return n.State == store.Active && n.Clean() && !n.Link.Unsettled() }

// nodes keeps a link to each node of the layout, and keeps the balancer told which of them take new keys.
type nodes struct {
	*settings
	views    *views
	balancer *balance.Balancer
	onCheck  func(*link.Link, *node.Conn) error
	opening  sync.Mutex // so that an older look at the nodes cannot overwrite a newer one
}

// fill gives a layout its nodes. It keeps the links of those that stay at their address, and closes the others.
func (s *nodes) fill(old, l *Layout, records store.Topology) {
	var weights []balance.Node
	l.named = map[string]*Node{}
	for _, record := range records {
		n := &Node{Node: record, onRing: s.IsRing()}
		if was := old.named[n.Name]; was != nil && was.Addr == n.Addr {
			n.Link, n.seal, n.rehoming = was.Link, was.seal, was.rehoming
		} else {
			s.watch(n)
		}
		l.Nodes = append(l.Nodes, n)
		l.named[n.Name] = n
		l.ids[n.ID%store.IDSpace] = n.ID
		weights = append(weights, balance.Node{ID: n.ID, Name: n.Name, Weight: n.Weight})
	}
	for _, was := range old.Nodes {
		if n := l.named[was.Name]; n == nil || n.Link != was.Link {
			was.Link.Close()
		}
	}
	s.balancer.SetNodes(weights)
}

func (s *nodes) watch(n *Node) {
	n.seal = &atomic.Pointer[sealReading]{}
	n.seal.Store(&sealReading{})
	n.rehoming = &rehoming{}
	n.Link = link.New(s.ctx, link.Options{
		Name: n.Name, Addr: n.Addr, Proxy: s.name, Dialer: s.dialer, Log: s.Log, OnChange: s.updateOpen, OnCheck: s.onCheck,
	})
	s.workers.Go(n.Link.Watch)
	s.workers.Go(n.Link.WatchWrites)
}

// updateOpen tells the balancer which nodes take new keys. If all refuse them,
// a new key goes to one all the same, and gets the answer that a single Redis would give.
func (s *nodes) updateOpen() {
	s.opening.Lock()
	defer s.opening.Unlock()
	all := s.views.current().Nodes
	anyOpen := slices.ContainsFunc(all, (*Node).Open)
	for _, n := range all {
		s.balancer.SetOpen(n.ID, n.Open() || !anyOpen && n.inService())
	}
}

// read is how the balancer learns what a node holds.
func (s *nodes) read(ctx context.Context, name string) (balance.Reading, error) {
	n := s.views.current().named[name]
	if n == nil {
		return balance.Reading{}, fmt.Errorf("no node %s", name)
	}
	load, err := n.Link.Load(ctx)
	return balance.Reading(load), err
}
