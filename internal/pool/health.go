package pool

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// State is how much of a pool this proxy can serve.
type State string

// The states.
const (
	Serving  State = "serving"  // all of it
	Degraded State = "degraded" // some keys, or not at full speed
	Down     State = "down"     // no key
)

// Health returns the state, and its cause unless that is Serving. It never waits on the network.
func (p *Pool) Health() (State, error) {
	if err := p.Outage(); err != nil {
		return Down, err
	}
	if err := cmp.Or(p.Problem(), p.View().nodeTrouble()); err != nil {
		return Degraded, err
	}
	return Serving, nil
}

// Outage says why the proxy can serve no key, or is nil.
func (p *Pool) Outage() error {
	v := p.View()
	if !v.Ready {
		return cmp.Or(p.Problem(), store.ErrRebuilding) // unless it became ready just now
	}
	if trouble := p.tracker.trouble(); trouble != nil && v.Table == nil && (v.Ring == nil || v.Recording) && p.views.cached() == 0 {
		return trouble
	}
	if v.Searches() && len(v.topology.AtStage(store.Trusted, store.Scanned)) == 0 && len(v.topology.AtStage(store.Missing)) > 0 {
		return cmp.Or(v.rebuildObstacle(), store.ErrRebuilding) // any key of a doubtful node may have a later value on the missing one
	}
	if v.Table != nil && v.Filling && !v.Detached() && len(v.Nodes) > 1 && !slices.ContainsFunc(v.Nodes, func(n *Node) bool { return n.Rebuild.Groups }) {
		return cmp.Or(v.rebuildObstacle(), store.ErrRebuilding) // no seal has placed any group
	}
	var why error
	for _, n := range v.Nodes {
		err := n.unusable()
		if err == nil {
			return nil
		}
		why = cmp.Or(why, err)
	}
	return fmt.Errorf("no node is available: %w", why)
}

// Problem says why the pool cannot serve every key it should, apart from nodes that are down.
func (p *Pool) Problem() error {
	if err := p.tracker.trouble(); err != nil {
		return err
	}
	v := p.View()
	if v.Complete() {
		return nil
	}
	if doubt := p.vetter.doubt(v); doubt != nil && (v.built || !errors.Is(doubt, store.ErrRebuilding)) {
		return doubt
	}
	return cmp.Or(v.rebuildObstacle(), store.ErrRebuilding)
}

// rebuildObstacle names a node that is down, and that a rebuild cannot end without. It is nil if there is none.
func (v *View) rebuildObstacle() error {
	for _, n := range v.Nodes {
		if err := n.Link.Err(); err != nil && n.Rebuild.Stage != store.Scanned {
			return fmt.Errorf("%w, and waits for node %s: %w", store.ErrRebuilding, n.Name, err)
		}
	}
	return nil
}

// nodeTrouble says what is wrong with the first node that is not in full service, or is nil.
func (v *View) nodeTrouble() error {
	for _, n := range v.Nodes {
		if err := n.unusable(); err != nil {
			return err
		}
		if err := n.Link.Refusal(); err != nil {
			return fmt.Errorf("node %s takes no new keys: %w", n.Name, err)
		}
	}
	for _, n := range v.topology {
		if n.State == store.Ejected {
			return fmt.Errorf("node %s is ejected", n.Name)
		}
	}
	return nil
}

// unusable says why no command can go to the node, or is nil.
func (n *Node) unusable() error {
	if err := n.Link.Err(); err != nil {
		return fmt.Errorf("node %s is down: %w", n.Name, err)
	}
	if err := n.Link.Refusal(); node.HasCode(err, "LOADING") {
		return fmt.Errorf("node %s: %w", n.Name, err)
	}
	if err := n.seal.Load().refusal; err != nil {
		return fmt.Errorf("node %s: %w", n.Name, err)
	}
	return nil
}
