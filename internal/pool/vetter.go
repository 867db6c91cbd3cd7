package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool/trust"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

// stragglerWait is how long a start, or a question that other nodes have answered, waits for a node that is slow.
const stragglerWait = 500 * time.Millisecond

// vetter reads the nodes' seals to learn whether the directory is to be believed.
// It has one that they disown rebuilt, unless the other owner's proxies are still connected.
type vetter struct {
	*settings
	views   *views
	tracker *tracker

	outcome   trust.Outcome
	vetting   sync.Mutex // one survey of the seals at a time
	suspicion wakeup.Signal
	// mayRebuild is false during a reload, when the pool that is about to be replaced may still be using the generation.
	mayRebuild atomic.Bool
}

// doubt says why a view's generation is not believed, or is nil.
func (r *vetter) doubt(v *View) error { return r.outcome.Doubt(v.Generation) }

// forgetDoubt has a generation that was not believed vetted anew. Commands wait for that, instead of failing.
func (r *vetter) forgetDoubt() {
	if r.outcome.ForgetDoubt() {
		r.suspicion.Raise()
	}
}

// run vets each new generation, and again when a node's seal has raised a suspicion.
func (r *vetter) run() {
	for suspected := false; ; {
		v := r.views.current()
		var retry <-chan time.Time
		if v.built && (suspected || r.doubt(v) != nil) {
			suspected = r.vet() != nil
			retry = time.After(pollEvery)
		}
		select {
		case <-v.over:
		case <-retry:
		case <-r.suspicion:
			suspected = true
		case <-r.ctx.Done():
			return
		}
	}
}

// vet asks the nodes whether the view's generation is to be believed, acts on their answer, and returns its doubt.
func (r *vetter) vet() error {
	r.vetting.Lock()
	defer r.vetting.Unlock()
	asked := r.views.current()
	if !asked.built {
		return trust.ErrUnvetted
	}
	votes := r.survey(asked)
	// Only now, so that the directory is at least as new as the seals.
	if err := r.tracker.sync(); err != nil {
		return err
	}
	v := r.views.current()
	if v.Layout != asked.Layout || v.format != asked.format {
		return trust.ErrUnvetted
	}
	disowned, doubt := r.directoryOf(v).Count(votes)
	news := r.outcome.Set(v.Generation, doubt)
	if news && !errors.Is(doubt, store.ErrRebuilding) {
		r.Log.Error("the directory is not believed", "cause", doubt)
	}
	if disowned && r.mayRebuild.Load() {
		r.Log.Warn("the nodes do not vouch for the directory, so it is rebuilt")
		ctx, cancel := r.DirectoryTimeout()
		defer cancel()
		if v.format == store.Unguarded {
			r.voidHoldings(ctx, v)
		}
		_ = v.Store.Abandon(ctx) // or the next vetting does
	}
	return errors.Join(doubt, r.tracker.sync())
}

// voidHoldings is for a directory of format 1. Its proxies read no seals, so they may have put a key on any node of a grouped pool.
func (r *vetter) voidHoldings(ctx context.Context, v *View) {
	for _, n := range v.Nodes {
		err := n.Link.Call(ctx, func(c *node.Conn) error {
			s, err := seal.Read(c)
			if err != nil || !s.Owner.Fits(r.Naming) {
				return err
			}
			return seal.Disown(c, *s.Owner)
		})
		if err != nil {
			r.Log.Warn("an older release has used a node; run `ideaproxy check`", "node", n.Name, "cause", err)
		}
	}
}

func (r *vetter) directoryOf(v *View) trust.Directory {
	return trust.Directory{Generation: v.Generation, Seq: v.Seq, Format: v.format, DB: r.Config.RedisDB, Believed: r.doubt(v) == nil}
}

// judge compares a node's seal with what the view expects of it.
func (r *vetter) judge(v *View, n *Node, s seal.Seal, runID string) (seal.Verdict, error) {
	return seal.Expected{Pool: r.Config.Name, Generation: v.Generation, Topology: v.topology, Cut: v.stored.InForce().Cut()}.Judge(s, n.Node, runID)
}

// survey asks all the nodes at once. Once one has vouched it does not wait long for the others: each is asked again when it is dialled.
func (r *vetter) survey(v *View) []trust.Vote {
	ctx, cancel := context.WithCancel(r.ctx)
	defer cancel()
	nodes := slices.DeleteFunc(slices.Clone(v.Nodes), v.missing)
	cast := make(chan trust.Vote, len(nodes))
	for _, n := range nodes {
		go func() { cast <- r.askNode(ctx, v, n) }()
	}
	votes := make([]trust.Vote, len(nodes))
	var cutoff *time.Timer
	for i := range votes {
		votes[i] = <-cast
		if cutoff == nil && votes[i].Vouches() {
			cutoff = time.AfterFunc(stragglerWait, cancel)
			defer cutoff.Stop()
		}
	}
	return votes
}

func (r *vetter) askNode(ctx context.Context, v *View, n *Node) trust.Vote {
	c, err := r.dialer.Dial(ctx, n.Addr, node.Name{Role: node.Control, Owner: r.name})
	if err != nil {
		return trust.Vote{Node: n.Name, Err: err}
	}
	defer c.Close()
	n.Link.Answered(c)
	s, err := seal.Read(c)
	if err != nil {
		return trust.Vote{Node: n.Name, Err: err}
	}
	vote := trust.Vote{Node: n.Name, Sealed: s.Owner != nil, Position: s.Position(v.Generation)}
	vote.Verdict, _ = r.judge(v, n, s, c.RunID)
	carried := vote.Sealed && v.Detached() && s.Owner.Generation == v.generation // so the connections are this pool's own
	if vote.Sealed && s.Owner.Generation != v.Generation && !vote.Verdict.Vouches() && !carried {
		vote.Refusal = s.Owner.RefuseInUse(c)
	}
	if v.format != store.Guarded {
		vote.Peers, vote.Err = c.Peers()
	}
	return vote
}

// probeNodes refuses a start with a server that lacks something. One that is down is waited for like any other.
func (r *vetter) probeNodes() error {
	v := r.views.current()
	ctx, cancel := context.WithTimeout(r.ctx, 2*stragglerWait)
	defer cancel()
	var probes errgroup.Group
	probes.SetLimit(64)
	for _, n := range slices.Concat(v.topology.Live(), newcomers(r.Config.Servers, v.topology)) {
		probes.Go(func() error {
			err := r.probe(ctx, v, n.Addr)
			if errors.Is(err, node.ErrUnfit) {
				return fmt.Errorf("node %s: %w", n.Name, err)
			}
			if errors.Is(err, store.ErrRefused) {
				return err
			}
			return nil
		})
	}
	return probes.Wait()
}

func (r *vetter) probe(ctx context.Context, v *View, addr string) error {
	c, err := r.dialer.Dial(ctx, addr, node.Name{Role: node.Control, Owner: r.name})
	if err != nil {
		return err
	}
	defer c.Close()
	if err := c.Probe(); err != nil || v.Store == nil || v.format != store.Unguarded {
		return err
	}
	peers, err := c.Peers()
	if err != nil {
		return err
	}
	return r.directoryOf(v).CheckDatabase(peers)
}
