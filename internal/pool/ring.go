package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// A pool with one of twemproxy's distributions has no directory and no mover.
// Its topology is its config, and each proxy ejects nodes by itself.

var errNoDirectory = errors.New("this pool's keys lie on a ring, and never move; see `adopt_from` for the switch to `distribution: idea`")

func (p *Pool) stateless() bool { return p.Config.Distribution != "" }

// seed is the topology that the config describes.
func (p *Pool) seed() (nodes store.Topology) {
	var ring string
	if distribution := cmp.Or(p.Config.Distribution, p.Config.AdoptFrom); distribution != "" {
		ring = distribution + " " + cmp.Or(p.Config.Hash, "fnv1a_64")
	}
	for i, s := range p.Config.Servers {
		nodes = append(nodes, store.Node{ID: uint32(i + 1), Name: s.Name, Addr: s.Addr, Weight: s.Weight, State: store.Active, Ring: ring})
	}
	return nodes
}

func (p *Pool) startRing() error {
	if err := p.publishRing(nil); err != nil || !p.Config.AutoEjectHosts {
		return err
	}
	p.workers.Go(func() {
		ejected := map[string]time.Time{}
		for pause(p.ctx, choreEvery, nil) {
			next := p.ejections(ejected)
			if !maps.Equal(next, ejected) && len(next) < len(p.Config.Servers) && p.publishRing(next) == nil {
				ejected = next
			}
		}
	})
	return nil
}

// ejections returns the nodes that should be off the ring now, and since when.
func (p *Pool) ejections(before map[string]time.Time) map[string]time.Time {
	now := map[string]time.Time{}
	for _, n := range p.View().Nodes {
		if since, out := before[n.Name]; out && (n.Link.Err() != nil || time.Since(since) < p.Config.ServerRetryTimeout) {
			now[n.Name] = since
		} else if p.failing(n) {
			now[n.Name] = time.Now()
		}
	}
	return now
}

// publishRing keeps ejected nodes in the layout, so that their links see them return.
func (p *Pool) publishRing(ejected map[string]time.Time) error {
	p.syncing.Lock()
	defer p.syncing.Unlock()
	if err := p.ctx.Err(); err != nil {
		return err
	}
	old, nodes := p.View(), p.seed()
	l := &Layout{topology: slices.Clone(nodes), named: map[string]*Node{}}
	for i, n := range nodes {
		if _, out := ejected[n.Name]; out {
			l.topology[i].State = store.Ejected
		}
	}
	var err error
	if l.Ring, err = mover.NewRing(l.topology.Live(), p.Config.HashTag); err != nil {
		return err
	}
	p.link(old.Layout, l, l.topology)
	p.publish(old, &View{Layout: l, Ready: true, cache: old.cache, over: make(chan struct{})}, nil)
	return nil
}

// eachServer is mover.Everywhere for a ring, where one server may be listed under several names.
func (v *View) eachServer(ctx context.Context, f func(*node.Conn) error) error {
	visited := map[string]bool{}
	for _, n := range v.Nodes {
		if n.Live() && !visited[n.Addr] {
			if err := n.Link.Call(ctx, f); err != nil {
				return fmt.Errorf("node %s: %w", n.Name, err)
			}
			visited[n.Addr] = true
		}
	}
	return nil
}

// serves reports whether a key found on a server is one that clients can reach.
func (v *View) serves(c *node.Conn, key string) bool {
	if reserved(key) || v.Ring == nil || v.distribution() == "random" {
		return !reserved(key)
	}
	id := v.Ring.Locate([]byte(key))
	return slices.ContainsFunc(v.Nodes, func(n *Node) bool { return n.ID == id && n.Link.RunID() == c.RunID })
}

func (l *Layout) distribution() string {
	name, _, _ := strings.Cut(l.topology.Ring(), " ")
	switch {
	case name == "":
		return "idea"
	case l.store != nil:
		return "adopting from " + name
	}
	return name
}
