package pool

import (
	"context"
	"slices"

	"github.com/ideaproxy/ideaproxy/store"
)

// NodeStatus is one node of a Status.
type NodeStatus struct {
	Name   string `json:"name"`
	Addr   string `json:"addr"`
	Weight int    `json:"weight"`
	State  string `json:"state"` // active, draining, dirty, refusing, down or ejected
	Keys   int64  `json:"keys"`
	Bytes  int64  `json:"bytes"`
	Groups int    `json:"groups,omitempty"`
	Error  string `json:"error,omitempty"`
}

func (s *NodeStatus) read(ctx context.Context, n *Node) {
	load, err := n.Link.Load(ctx)
	s.Keys, s.Bytes = load.Keys, load.Bytes
	if caveat := n.Link.Caveat(); caveat != nil {
		s.Error = caveat.Error()
	}
	writes := n.Link.Refusal()
	if writes != nil {
		s.Error = "it takes no new keys: " + writes.Error()
	}
	if refusal := n.seal.Load().refusal; refusal != nil {
		s.Error = refusal.Error()
	}
	if err != nil {
		s.State, s.Error = "down", err.Error()
	} else if n.State == store.Active && !n.Clean() {
		s.State = "dirty"
	} else if s.State == string(store.Active) && writes != nil {
		s.State = "refusing"
	}
}

func gap(nodes []NodeStatus, bytes bool) (worst float64) {
	load := func(n NodeStatus) float64 {
		if bytes {
			return float64(n.Bytes)
		}
		return float64(n.Keys)
	}
	nodes = slices.DeleteFunc(slices.Clone(nodes), func(n NodeStatus) bool { return n.State != string(store.Active) })
	var total, weights float64
	for _, n := range nodes {
		total += load(n)
		weights += float64(n.Weight)
	}
	for _, n := range nodes {
		worst = max(worst, load(n)-total*float64(n.Weight)/weights)
	}
	return worst
}
