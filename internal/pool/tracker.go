package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool/trust"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

// pollEvery is how soon a lost directory or a dead mover is noticed. The log itself is not polled.
const pollEvery = 250 * time.Millisecond

// maxFormer is how many of its lost generations a proxy remembers, to tell them from another directory's.
const maxFormer = 16

// tracker reads the directory's log, and publishes a View for each change.
type tracker struct {
	*settings
	views    *views
	nodes    *nodes
	barriers *barriers
	outcome  *trust.Outcome

	moverCounters mover.Counters // of all the movers that it has made
	failure       atomic.Pointer[error]
	reconciled    atomic.Bool // the config's servers have been offered to the topology
	former        []string    // generations that the directory has lost; guarded by views.replacing
}

func (t *tracker) run() {
	for t.ctx.Err() == nil {
		err := t.sync()
		if err == nil {
			v := t.views.current()
			ctx, cancel := t.DirectoryTimeout()
			err = v.Store.Await(ctx, v.Seq, pollEvery)
			cancel()
		}
		if err != nil {
			wakeup.Sleep(t.ctx, pollEvery/5, nil)
		}
	}
}

// trouble says why the last sync failed, or is nil.
func (t *tracker) trouble() error {
	if err := t.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// sync brings the view up to the directory's state at the time of the call.
func (t *tracker) sync() error { return t.syncWith(nil) }

// syncWith also puts back the given topology, if the directory lacks any of it.
func (t *tracker) syncWith(known store.Topology) error {
	if t.IsRing() {
		return nil
	}
	t.views.replacing.Lock()
	defer t.views.replacing.Unlock()
	ctx, cancel := t.DirectoryTimeout()
	defer cancel()
	v := t.views.current()
	s, state, err := t.read(ctx, v, known)
	if t.ctx.Err() != nil {
		return t.ctx.Err()
	}
	var ring *mover.Ring
	if err == nil {
		ring, err = mover.NewRing(state.Nodes, t.Config.HashTag)
	}
	if err != nil {
		err = DirectoryError(err)
		if t.failure.Swap(&err) == nil {
			t.Log.Error("only cached keys are served", "cause", err)
		}
		return err
	}
	if t.failure.Swap(nil) != nil {
		t.Log.Info("the directory answers again")
	}
	t.apply(v, s, state, ring)
	return nil
}

// DirectoryError words an error of the directory for a client or an operator.
func DirectoryError(err error) error {
	if errors.Is(err, store.ErrStale) || errors.Is(err, store.ErrRebuilding) || errors.Is(err, store.ErrRefused) {
		return err
	}
	return fmt.Errorf("the directory is unavailable: %w", err)
}

// read returns what has changed since v. If the directory has lost v's generation, it opens the next.
func (t *tracker) read(ctx context.Context, v *View, known store.Topology) (*store.Store, store.State, error) {
	if v.Store != nil && known == nil {
		if state, err := v.Store.State(ctx, v.Seq); !errors.Is(err, store.ErrStale) {
			return v.Store, state, err
		}
		known = v.topology
	}
	s, err := store.Open(ctx, t.directory.(redis.UniversalClient), store.Options{
		Pool: t.Config.Name, Naming: t.Naming, Seed: t.seed(), Known: known,
		Sealed: true, Database: t.Config.RedisDB,
	})
	if err != nil {
		return nil, store.State{}, err
	}
	after := uint64(0)
	if s.Generation() == v.Generation {
		s, after = v.Store, v.Seq
	}
	state, err := s.State(ctx, after)
	return s, state, err
}

// apply publishes the next view, and starts its barrier.
func (t *tracker) apply(old *View, s *store.Store, state store.State, ring *mover.Ring) {
	if !t.reconciled.Load() && state.Nodes != nil && len(newcomers(t.Config.Servers, state.Nodes)) == 0 {
		t.reconciled.Store(true)
	}
	v := &View{
		Layout: old.Layout, Seq: state.Seq, Entries: state.Entries,
		Filling: state.Serving && !state.Ready,
		Ready:   state.Serving && t.reconciled.Load() && t.outcome.Doubt(s.Generation()) == nil,
		built:   state.Serving, format: state.Format, unattended: state.Unattended, cache: old.cache, recent: old.recent,
	}
	newGeneration := s != old.Store
	if acked, heard := t.barriers.acknowledged(old.Store); newGeneration && old.Ready && heard {
		v.former = newFormerCache(old, acked)
	} else if !state.Ready {
		v.former = old.former
	}
	advanced := newGeneration || v.Seq != old.Seq
	if !advanced && v.Ready == old.Ready && v.format == old.format && v.unattended == old.unattended && v.Entries == old.Entries {
		return
	}
	if state.Nodes != nil {
		v.Layout = t.layOut(old.Layout, s, state.Nodes, ring)
	}
	change := &Change{Barrier: state.Barrier, after: old.Seq, seq: v.Seq, all: newGeneration || state.Gap, units: make(map[store.Unit]struct{}, len(state.Changed))}
	for _, u := range state.Changed {
		change.units[u] = struct{}{}
	}
	if change.all {
		v.cache, v.recent = newCache(t.Config.CacheKeys), nil
	} else if advanced {
		v.recent = appendBounded(old.recent, change, recentChanges)
	}
	becomesReady := v.Ready && (newGeneration || !old.Ready)
	if becomesReady {
		v.Ready = false // until the balancer knows what the nodes hold
	}
	t.views.publish(old, v, state.Changed)
	if v.Layout != old.Layout {
		t.nodes.updateOpen()
	}
	if advanced {
		t.barriers.start(v, change)
	}
	if becomesReady {
		t.nodes.balancer.Refresh(t.ctx)
		ready := *v
		ready.Ready = true
		t.views.publish(v, &ready, nil)
		t.Log.Info("ready", "nodes", len(v.Nodes), "entries", v.Entries)
	}
}

// layOut returns the layout of a topology. Each generation has a mover of its own.
func (t *tracker) layOut(old *Layout, s *store.Store, topology store.Topology, ring *mover.Ring) *Layout {
	l := &Layout{Generation: s.Generation(), Ring: ring, Recording: ring != nil && topology[0].Recording, Store: s, Mover: old.Mover, topology: topology}
	for _, n := range topology.AtStage(store.Missing, store.Doubtful) {
		l.unproven = append(l.unproven, n.ID)
	}
	if s != old.Store {
		if old.Mover != nil {
			t.Log.Warn("the directory was lost or replaced")
			old.Mover.Close(0)
			t.former = appendBounded(t.former, old.Generation, maxFormer)
		}
		l.Mover = mover.New(s, mover.Options{
			Name: t.name, Naming: t.Naming, Dialer: t.dialer, Bytes: t.Config.BalanceBytes, Logger: t.Log, Tuning: t.tuning,
			CacheKeys: t.Config.CacheKeys, Counters: &t.moverCounters, Reporter: &progress{settings: t.settings}, Identity: t.identity, Former: t.former,
		})
	}
	t.nodes.fill(old, l, topology.Live())
	return l
}

// appendBounded returns the last limit elements of list and next. It copies, since others may be reading list.
func appendBounded[T string | *Change](list []T, next T, limit int) []T {
	return append(slices.Clone(list[max(len(list)-limit+1, 0):]), next)
}
