package redisplacer

import (
	"fmt"
	"sync"

	"github.com/ideaproxy/ideaproxy/router"
	"github.com/ideaproxy/ideaproxy/store"
)

// A view is what one process believes of the nodes and their loads. It decides
// balance only: Redis checks every claim.
type view struct {
	step float64 // what one of this process's keys counts for

	mu     sync.Mutex
	seq    uint64         // the log position that nodes is as new as
	nodes  store.Topology // the live ones, by the router's number
	index  map[uint32]int // the router's number, by id
	router *router.Router
}

func (v *view) position() uint64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.seq
}

func (v *view) update(state store.State) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if state.Seq <= v.seq {
		return nil
	}
	if state.Nodes != nil {
		nodes := state.Nodes.Live()
		weights, index := make([]float64, len(nodes)), make(map[uint32]int, len(nodes))
		for i, n := range nodes {
			weights[i] = float64(n.Weight)
			index[n.ID] = i
		}
		r, err := router.New(weights, router.Options{})
		if err != nil {
			return err
		}
		for id, old := range v.index {
			if i, ok := index[id]; ok {
				r.SetLoad(i, v.router.Load(old))
			}
		}
		v.nodes = nodes
		v.index = index
		v.router = r
	}
	v.seq = state.Seq
	return nil
}

// names reports false if one of the nodes has been removed.
func (v *view) names(ids []uint32) ([]string, bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	names := make([]string, len(ids))
	for rank, id := range ids {
		i, ok := v.index[id]
		if !ok {
			return nil, false
		}
		names[rank] = v.nodes[i].Name
	}
	return names, true
}

// choose counts and returns, by rank, the claims that bring a key to n holders.
func (v *view) choose(key uint64, held []uint32, n int) ([]uint32, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if n > len(v.nodes) {
		return nil, fmt.Errorf("redisplacer: %w: want %d, have %d", router.ErrTooFewNodes, n, len(v.nodes))
	}
	var except []int
	for _, id := range held {
		if i, ok := v.index[id]; ok {
			except = append(except, i)
		}
	}
	claims := make([]uint32, n)
	for rank := len(held); rank < n; rank++ {
		// It cannot fail: there are more nodes than exceptions.
		p, _ := v.router.PlaceExcept(key+uint64(rank), v.step, except)
		claims[rank] = v.nodes[p.Node].ID
		except = append(except, p.Node)
	}
	return claims, nil
}

// count adds keys to a node's load, if there is such a node.
func (v *view) count(id uint32, keys float64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if i, ok := v.index[id]; ok {
		v.router.SetLoad(i, max(0, v.router.Load(i)+keys*v.step))
	}
}

// recount takes counts by id as the loads, and returns them by name.
func (v *view) recount(counts map[uint32]int) map[string]int {
	v.mu.Lock()
	defer v.mu.Unlock()
	loads := make(map[string]int, len(v.nodes))
	for i, n := range v.nodes {
		loads[n.Name] = counts[n.ID]
		v.router.SetLoad(i, float64(counts[n.ID]))
	}
	return loads
}
