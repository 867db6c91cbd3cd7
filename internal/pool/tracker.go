package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/group"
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

	outdated    atomic.Bool // a seal has shown that the view's table is behind
	sealsFailed atomic.Bool // they gave no table when they were last read
	sealsRead   time.Time   // when they were last all read; guarded by views.replacing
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
			t.readSeals()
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
	var next reading
	if err == nil {
		next, err = t.interpret(ctx, v, s, state)
	}
	if err != nil {
		err = DirectoryError(err)
		if t.failure.Swap(&err) != nil {
			return err
		}
		if v.Table != nil || !v.Ready && t.Naming.Bits <= group.MaxBits {
			t.Log.Error("no key can move", "cause", err)
		} else {
			t.Log.Error("only cached keys are served", "cause", err)
		}
		return err
	}
	if t.failure.Swap(nil) != nil {
		t.sealsFailed.Store(false)
		t.Log.Info("the directory answers again")
	}
	t.apply(v, next)
	return nil
}

// reading is the directory's state, with what has to be worked out from it.
type reading struct {
	store.State
	store  *store.Store
	ring   *mover.Ring
	stored group.Copy
	marked bool // the table has been replaced, or has new marks
}

func (t *tracker) interpret(ctx context.Context, old *View, s *store.Store, state store.State) (r reading, err error) {
	r = reading{State: state, store: s}
	if r.ring, err = mover.NewRing(state.Nodes, t.Config.HashTag); err != nil {
		return r, err
	}
	if s == old.Store {
		r.stored = old.stored
	}
	stored, changes, replaced, err := r.stored.Follow(state)
	if err != nil { // the seals have the table too
		return r, errors.Join(err, s.Abandon(ctx))
	}
	r.stored = stored
	if stored.InForce() == nil {
		return r, nil
	}
	r.Changed = touched(changes)
	r.Gap = r.Gap || replaced
	r.marked = replaced || len(r.Changed) > 0
	if s != old.Store { // a barrier gives a proxy that is registered longer to answer
		err = s.Register(ctx, t.name)
	}
	return r, err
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
		if state, err := v.Store.Follow(ctx, v.Seq); !errors.Is(err, store.ErrStale) {
			return v.Store, state, err
		}
	}
	if known == nil {
		known = v.topology
	}
	s, err := store.Open(ctx, t.directory.(redis.UniversalClient), store.Options{
		Pool: t.Config.Name, Naming: t.Naming, Seed: t.seed(), Known: known,
		Sealed: true, Database: t.Config.RedisDB, RegroupedTo: v.Table.Cut().RegroupedTo(),
	})
	if err != nil {
		return nil, store.State{}, err
	}
	after := uint64(0)
	if v.Store != nil && s.Generation() == v.Generation {
		s, after = v.Store, v.Seq
	}
	state, err := s.Follow(ctx, after)
	return s, state, err
}

// apply publishes the next view, and starts its barrier.
func (t *tracker) apply(old *View, r reading) {
	v := t.nextView(old, r)
	newGeneration, attached := r.store != old.Store, old.Detached() && !v.Detached()
	advanced := newGeneration || attached || v.Seq != old.Seq
	if !advanced && v.Ready == old.Ready && v.format == old.format && v.unattended == old.unattended &&
		v.storedEntries == old.storedEntries && v.Epoch == old.Epoch {
		return
	}
	change := newChange(old, v, r)
	if change.all && (v.Table == nil || old.Table == nil) {
		v.cache, v.recent = newCache(t.Config.CacheKeys), nil
	} else if advanced && v.Table == nil {
		v.recent = appendBounded(old.recent, change, recentChanges)
	}
	becomesReady := v.Ready && (newGeneration && v.Table == nil || !old.Ready)
	if becomesReady {
		v.Ready = false // until the balancer knows what the nodes hold
	}
	t.views.publish(old, v, r.Changed)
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

func (t *tracker) nextView(old *View, r reading) *View {
	if !t.reconciled.Load() && r.Nodes != nil && len(newcomers(t.Config.Servers, r.Nodes)) == 0 {
		t.reconciled.Store(true)
	}
	serving := old.Table != nil && old.Ready // by a table, which needs no directory
	v := &View{
		Layout: t.nextLayout(old, r), Seq: r.Seq, Entries: r.Entries, Epoch: r.Epoch,
		Filling: r.Serving && !r.Ready,
		Ready:   r.Serving && (t.reconciled.Load() || serving) && t.outcome.Doubt(r.store.Generation()) == nil,
		built:   r.Serving, storedEntries: r.Entries, format: r.Format, unattended: r.Unattended, cache: old.cache, recent: old.recent,
	}
	v.stored = r.stored
	newGeneration := r.store != old.Store
	switch grouped := r.stored.InForce() != nil; {
	case serving && !v.Ready && (newGeneration || old.Detached()) && (grouped || !r.Serving):
		v.carry(old)
		v.Ready, v.Epoch = true, old.Epoch
	case grouped:
		v.attach(old, r.marked)
	}
	if v.Table != nil {
		v.Entries = int64(v.Table.Overrides())
	} else if acked, heard := t.barriers.acknowledged(old.Store); newGeneration && old.Ready && heard {
		v.former = newFormerCache(old, acked)
	} else if !r.Ready {
		v.former = old.former
	}
	return v
}

func newChange(old, v *View, r reading) *Change {
	c := &Change{Barrier: r.Barrier, after: old.Seq, seq: v.Seq, cut: v.Table.Cut(), units: make(map[store.Unit]struct{}, len(r.Changed))}
	for _, u := range r.Changed {
		c.units[u] = struct{}{}
	}
	c.all = r.store != old.Store || r.Gap
	if old.Detached() && !v.Detached() { // a mover may be waiting on a record that was not acknowledged when it was read
		c.all, c.Barrier = true, nil
		for _, n := range v.Nodes {
			c.Barrier = append(c.Barrier, n.ID)
		}
	}
	return c
}

// nextLayout returns the layout of a reading. Each generation has a mover of its own, and so has each cut into groups.
func (t *tracker) nextLayout(old *View, r reading) *Layout {
	cut := r.stored.InForce().Cut()
	sameMover := r.store == old.Store && cut.ID() == old.stored.InForce().Cut().ID()
	if r.Nodes == nil && sameMover {
		return old.Layout
	}
	topology, ring := r.Nodes, r.ring
	if topology == nil {
		topology, ring = old.topology, old.Ring
	}
	l := &Layout{
		Generation: r.store.Generation(), Ring: ring, Recording: ring != nil && topology[0].Recording, Store: r.store, Mover: old.Mover,
		naming: t.Naming, names: t.Names, topology: topology,
	}
	for _, n := range topology.AtStage(store.Missing, store.Doubtful) {
		l.unproven = append(l.unproven, n.ID)
	}
	if !sameMover {
		t.retireMover(old, r.store)
		l.Mover = mover.New(r.store, mover.Options{
			Name: t.name, Naming: t.Naming, Cut: cut, Dialer: t.dialer, Bytes: t.Config.BalanceBytes, Logger: t.Log, Tuning: t.tuning,
			CacheKeys: t.Config.CacheKeys, MaxOverrides: t.Config.MaxOverrides, LooseTags: &t.looseTags,
			Counters: &t.moverCounters, Reporter: &progress{settings: t.settings}, Identity: t.identity, Former: t.former,
		})
	}
	t.nodes.fill(old.Layout, l, topology.Live())
	return l
}

func (t *tracker) retireMover(old *View, next *store.Store) {
	switch {
	case old.Mover == nil:
	case old.Store == next: // its last session may be the one that has made the table
		t.workers.Go(func() { old.Mover.CloseAfterSession(t.ctx) })
	default:
		t.Log.Warn("the directory was lost or replaced")
		old.Mover.Close(0)
		t.remember(old.Generation)
	}
}

// remember notes a generation that this proxy has served, and that its directory may have lost.
func (t *tracker) remember(generation string) {
	if generation != "" && !slices.Contains(t.former, generation) {
		t.former = appendBounded(t.former, generation, maxFormer)
	}
}

// appendBounded returns the last limit elements of list and next. It copies, since others may be reading list.
func appendBounded[T string | *Change](list []T, next T, limit int) []T {
	return append(slices.Clone(list[max(len(list)-limit+1, 0):]), next)
}
