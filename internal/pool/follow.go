package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/balance"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/store"
)

// pollEvery is how soon a lost directory or a dead mover is noticed. The log itself is not polled.
const pollEvery = 250 * time.Millisecond

// maxFormer is how many of its lost generations a proxy remembers, to tell them from another directory's.
const maxFormer = 16

func (p *Pool) follow() {
	for p.ctx.Err() == nil {
		err := p.sync()
		if err == nil {
			v := p.View()
			ctx, cancel := p.callTimeout()
			err = v.store.Await(ctx, v.Seq, pollEvery)
			cancel()
		}
		if err != nil {
			pause(p.ctx, pollEvery/2, nil)
		}
	}
}

// sync brings the view up to the directory's state at the time of the call.
func (p *Pool) sync() error { return p.syncWith(nil) }

// syncWith also puts back the given topology, if the directory lacks any of it.
func (p *Pool) syncWith(known store.Topology) error {
	if p.stateless() {
		return nil
	}
	p.syncing.Lock()
	defer p.syncing.Unlock()
	ctx, cancel := p.callTimeout()
	defer cancel()
	v := p.View()
	s, state, err := v.store, store.State{}, store.ErrStale
	if s != nil && known == nil {
		state, err = s.State(ctx, v.Seq)
		known = v.topology
	}
	if errors.Is(err, store.ErrStale) {
		s, state, err = p.open(ctx, v, known)
	}
	if p.ctx.Err() != nil {
		return p.ctx.Err()
	}
	var ring *mover.Ring
	if err == nil {
		ring, err = mover.NewRing(state.Nodes, p.Config.HashTag)
	}
	if err != nil {
		err = directoryError(err)
		if p.trouble.Swap(&err) == nil {
			p.Log.Error("only cached keys are served", "cause", err)
		}
		return err
	}
	if p.trouble.Swap(nil) != nil {
		p.Log.Info("the directory answers again")
	}
	p.apply(v, s, state, ring)
	return nil
}

func directoryError(err error) error {
	if errors.Is(err, store.ErrStale) || errors.Is(err, store.ErrRebuilding) || errors.Is(err, store.ErrRefused) {
		return err
	}
	return fmt.Errorf("the directory is unavailable: %w", err)
}

func (p *Pool) open(ctx context.Context, v *View, known store.Topology) (*store.Store, store.State, error) {
	s, err := store.Open(ctx, p.directory, store.Options{
		Pool: p.Config.Name, Naming: p.Naming, Seed: p.seed(), Known: known,
		Sealed: true, Database: p.Config.RedisDB,
	})
	if err != nil {
		return nil, store.State{}, err
	}
	after := uint64(0)
	if s.Generation() == v.Generation {
		s, after = v.store, v.Seq
	}
	state, err := s.State(ctx, after)
	return s, state, err
}

// apply publishes the next view, and starts its barrier.
func (p *Pool) apply(old *View, s *store.Store, state store.State, ring *mover.Ring) {
	fresh := s != old.store
	if !p.reconciled.Load() && state.Nodes != nil && len(p.newcomers(state.Nodes)) == 0 {
		p.reconciled.Store(true)
	}
	v := *old
	v.Seq, v.built, v.format, v.unattended, v.entries = state.Seq, state.Ready, state.Format, state.Unattended, state.Entries
	v.Ready = v.built && p.reconciled.Load() && p.doubt(s.Generation()) == nil
	moved := fresh || v.Seq != old.Seq
	if !moved && v.Ready == old.Ready && v.format == old.format && v.unattended == old.unattended && v.entries == old.entries {
		return
	}
	v.over = make(chan struct{})
	if state.Nodes != nil {
		v.Layout = p.layOut(old.Layout, s, state.Nodes)
		v.Ring, v.Recording = ring, ring != nil && state.Nodes[0].Recording
	}
	change := &Change{Barrier: state.Barrier, after: old.Seq, seq: v.Seq, all: fresh || state.Gap, units: make(map[store.Unit]struct{}, len(state.Changed))}
	for _, u := range state.Changed {
		change.units[u] = struct{}{}
	}
	if change.all {
		v.cache, v.recent = newCache(p.Config.CacheKeys), nil
	} else if moved {
		v.recent = append(slices.Clone(old.recent[max(len(old.recent)-recentChanges+1, 0):]), change)
	}
	becomesReady := v.Ready && (fresh || !old.Ready)
	if becomesReady {
		v.Ready = false // until the balancer knows what the nodes hold
	}
	p.publish(old, &v, state.Changed)
	if moved {
		p.startBarrier(&v, change)
	}
	if becomesReady {
		p.balancer.Refresh(p.ctx)
		ready := v
		ready.Ready, ready.over = true, make(chan struct{})
		p.publish(&v, &ready, nil)
		p.Log.Info("ready", "nodes", len(v.Nodes), "entries", v.entries)
	}
}

func (p *Pool) publish(old, v *View, changed []store.Unit) {
	p.caching.Lock()
	for _, u := range changed {
		v.cache.warm(u)
	}
	for _, u := range changed {
		v.cache.drop(u)
	}
	if v.Layout != old.Layout && v.cache == old.cache {
		for _, n := range old.Nodes {
			if !v.has(n.ID) {
				v.cache.dropNode(n.ID)
			}
		}
	}
	if v.Layout != old.Layout {
		p.noteEjections(old, v)
	}
	p.view.Store(v)
	p.caching.Unlock()
	close(old.over)
	if v.Layout != old.Layout {
		p.reopen()
	}
}

func (p *Pool) layOut(old *Layout, s *store.Store, topology store.Topology) *Layout {
	l := &Layout{Generation: s.Generation(), topology: topology, named: map[string]*Node{}, store: s, mover: old.mover}
	if s != old.store {
		if old.mover != nil {
			p.Log.Warn("the directory was lost or replaced")
			old.mover.Close(0)
			p.former = append(slices.Clone(p.former[max(len(p.former)-maxFormer+1, 0):]), old.Generation)
		}
		l.mover = mover.New(s, mover.Options{
			Name: p.name, Naming: p.Naming, Dialer: p.dialer, Bytes: p.Config.BalanceBytes, Logger: p.Log, Tuning: p.tuning,
			CacheKeys: p.Config.CacheKeys, Tally: &p.tally, Reporter: &board{pool: p}, Identity: p.identity, Former: p.former,
		})
	}
	p.link(old, l, topology.Live())
	return l
}

// link gives a layout its nodes. It keeps the links of those that stay where they are, and closes the others.
func (p *Pool) link(old, l *Layout, nodes store.Topology) {
	var weights []balance.Node
	for _, record := range nodes {
		n := &Node{Node: record}
		if was := old.named[n.Name]; was != nil && was.Addr == n.Addr {
			n.Link = was.Link
		} else {
			n.Link = p.newLink(n.Name, n.Addr)
		}
		l.Nodes, l.named[n.Name], l.ids[n.ID%store.IDSpace] = append(l.Nodes, n), n, n.ID
		weights = append(weights, balance.Node{ID: n.ID, Name: n.Name, Weight: n.Weight})
	}
	for _, was := range old.Nodes {
		if n := l.named[was.Name]; n == nil || n.Link != was.Link {
			was.Link.cancel()
		}
	}
	p.balancer.SetNodes(weights)
}
