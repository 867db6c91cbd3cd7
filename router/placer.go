package router

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/cespare/xxhash/v2"
)

// Limits of a [Placer].
const (
	maxReplicas     = 8
	maxPlacerWeight = 1_000_000
)

// ErrTooFewNodes means that a key needs more nodes than there are.
var ErrTooFewNodes = errors.New("too few nodes")

// A Placer gives each new key to a lightly loaded node, and remembers the
// choice in memory until the key is released. The zero value has no nodes and
// is ready to use. It is safe for concurrent use, and must not be copied.
type Placer struct {
	mu      sync.RWMutex
	named   map[string]*member
	members []*member            // by the router's number; removed ones stay until it is rebuilt
	router  *Router              // nil if the nodes changed since it was built
	holders map[string][]*member // by key, oldest first; removed ones stay until the key is next used
}

type member struct {
	name    string
	weight  int
	keys    int
	index   int // in Placer.members
	removed bool
}

// Add adds a node, or changes its weight, which is 1 to 1,000,000. No key
// moves: a new node catches up by taking up to 3 times its share of new keys.
// There may be up to 2²⁴ nodes.
func (p *Placer) Add(node string, weight int) error {
	if node == "" || weight < 1 || weight > maxPlacerWeight {
		return fmt.Errorf("router: node %q of weight %d, want a name and a weight of 1 to %d", node, weight, maxPlacerWeight)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.named == nil {
		p.named, p.holders = map[string]*member{}, map[string][]*member{}
	}
	m := p.named[node]
	if m == nil {
		if len(p.named) == maxNodes {
			return fmt.Errorf("router: more than %d nodes", maxNodes)
		}
		m = &member{name: node}
		p.named[node] = m
		p.members = append(p.members, m)
	}
	if m.weight != weight {
		m.weight = weight
		p.router = nil
	}
	return nil
}

// Remove removes a node, if it is there. Each of its keys falls to its next
// replica, or is placed afresh when next asked for. No other key moves.
func (p *Placer) Remove(node string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if m := p.named[node]; m != nil {
		delete(p.named, node)
		m.removed = true
		p.router = nil
	}
}

// Get returns a key's node, and places the key if it is new. With no nodes it
// returns [ErrTooFewNodes].
func (p *Placer) Get(key string) (string, error) {
	var node [1]string
	err := p.get(key, node[:])
	return node[0], err
}

// GetN returns n distinct nodes for a key's replicas, where n is 1 to 8. The
// first is Get's. Each replica is remembered, and counts as a key of its node.
func (p *Placer) GetN(key string, n int) ([]string, error) {
	if n < 1 || n > maxReplicas {
		return nil, fmt.Errorf("router: %d replicas, want 1 to %d", n, maxReplicas)
	}
	nodes := make([]string, n)
	if err := p.get(key, nodes); err != nil {
		return nil, err
	}
	return nodes, nil
}

// Release forgets a key and its replicas.
func (p *Placer) Release(key string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, m := range p.holders[key] {
		m.keys--
		if p.router != nil && !m.removed {
			p.router.Remove(m.index, 1)
		}
	}
	delete(p.holders, key)
}

// Loads returns how many keys each node holds.
func (p *Placer) Loads() map[string]int {
	p.mu.RLock()
	defer p.mu.RUnlock()
	loads := make(map[string]int, len(p.named))
	for name, m := range p.named {
		loads[name] = m.keys
	}
	return loads
}

func (p *Placer) get(key string, nodes []string) error {
	p.mu.RLock()
	known := copyNames(nodes, p.holders[key])
	p.mu.RUnlock()
	if known {
		return nil
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	if len(nodes) > len(p.named) {
		return fmt.Errorf("router: %w: want %d, have %d", ErrTooFewNodes, len(nodes), len(p.named))
	}
	if err := p.rebuild(); err != nil {
		return err
	}
	held := slices.DeleteFunc(p.holders[key], (*member).isRemoved)
	except := make([]int, 0, maxReplicas)
	for _, m := range held {
		except = append(except, m.index)
	}
	for len(held) < len(nodes) {
		// It cannot fail: there are more nodes than exceptions.
		placed, _ := p.router.PlaceExcept(xxhash.Sum64String(key)+uint64(len(held)), 1, except)
		m := p.members[placed.Node]
		m.keys++
		held = append(held, m)
		except = append(except, m.index)
	}
	p.holders[strings.Clone(key)] = held // the key may be a slice of something large
	copyNames(nodes, held)
	return nil
}

// copyNames fills nodes from the first holders, if there are enough and none was removed.
func copyNames(nodes []string, held []*member) bool {
	if len(held) < len(nodes) || slices.ContainsFunc(held[:len(nodes)], (*member).isRemoved) {
		return false
	}
	for i := range nodes {
		nodes[i] = held[i].name
	}
	return true
}

func (m *member) isRemoved() bool { return m.removed }

// rebuild makes a new router if the nodes have changed. It runs at the next
// placement, not in Add, so that adding n nodes does not cost n².
func (p *Placer) rebuild() (err error) {
	if p.router != nil {
		return nil
	}
	p.members = slices.DeleteFunc(p.members, (*member).isRemoved)
	weights := make([]float64, len(p.members))
	for i, m := range p.members {
		m.index = i
		weights[i] = float64(m.weight)
	}
	if p.router, err = New(weights, Options{}); err != nil {
		return err
	}
	for i, m := range p.members {
		p.router.SetLoad(i, float64(m.keys))
	}
	return nil
}
