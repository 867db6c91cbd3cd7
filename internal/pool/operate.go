package pool

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool/trust"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

// This file is how operators' jobs and clients' commands get at the mover. All but NoteScriptKeys waits, so no loop may call it.

var errNoDirectory = errors.New("this pool's keys lie on a ring, and never move; see `adopt_from` for the switch to `distribution: idea`")

// Operate runs an operator's job with the pool's mover, and returns once this proxy knows its outcome.
func (p *Pool) Operate(job func(*mover.Mover) error) error {
	if p.IsRing() {
		return errNoDirectory
	}
	if err := p.Sync(); err != nil {
		return err
	}
	if v := p.View(); v.built && p.vetter.doubt(v) != nil {
		if err := p.vetter.vet(); err != nil && !errors.Is(err, trust.ErrUndecided) { // the job may be to drop the silent node
			return err
		}
	}
	m := p.View().Mover
	if m == nil { // the directory has gone since
		return cmp.Or(p.Problem(), store.ErrStale)
	}
	if err := job(m); err != nil {
		return err
	}
	if err := p.Sync(); err != nil {
		return err
	}
	p.nodes.balancer.Refresh(p.ctx)
	return nil
}

// OperateAfterRebuild is Operate, but a job that a rebuild refuses waits for its end, unless that needs a node which is down.
func (p *Pool) OperateAfterRebuild(ctx context.Context, progress mover.Progress, job func(*mover.Mover) error) error {
	err := p.Operate(job)
	if !errors.Is(err, store.ErrRebuilding) {
		return err
	}
	for v := p.View(); !v.Complete(); v = p.View() {
		if !v.Ready || len(v.topology.AtStage(store.Missing)) > 0 || v.rebuildObstacle() != nil || p.tracker.trouble() != nil {
			return cmp.Or(p.Problem(), err)
		}
		if m := p.readProgress(ctx); m != nil {
			progress("waiting for the rebuild", m.Done, m.Total)
		}
		if !wakeup.Sleep(ctx, 100*time.Millisecond, v.over) {
			return err
		}
	}
	return p.Operate(job)
}

// WhenReady runs f on a ready view. It tries again through a rebuild or a
// node's cleaning, for as long as any command would wait for those.
func (p *Pool) WhenReady(ctx context.Context, f func(*View) error) error {
	for deadline := time.Now().Add(p.Patience); ; {
		v := p.View()
		err := p.Problem()
		if v.Ready {
			err = f(v)
		}
		if err == nil && !v.Ready { // it became ready just now
			continue
		}
		if !mover.Transient(err) || time.Now().After(deadline) || !wakeup.Sleep(ctx, 20*time.Millisecond, nil) {
			return err
		}
	}
}

// Gather brings keys to one node.
func (p *Pool) Gather(ctx context.Context, g mover.GatherRequest) error {
	g.MaxBytes = int64(p.Config.GatherMaxBytes)
	g.KeepTags = p.looseTags.Load()
	then := g.Then
	g.Then = func() {
		if p.View().Table != nil { // the command is routed by the table, which must show the move
			_ = p.Sync()
		}
		then()
	}
	return p.WhenReady(ctx, func(v *View) error {
		if p.Offline(v) {
			return cmp.Or(p.Problem(), store.ErrRebuilding)
		}
		return v.Mover.Gather(ctx, g)
	})
}

// NoteScriptKeys looks for a sign that scripts count on hash tags which the pool does not honour.
func (p *Pool) NoteScriptKeys(keys [][]byte) {
	if p.looseTags.Load() {
		return
	}
	for _, key := range keys {
		if _, loose := mover.LooseTag(p.Names, key); loose && !p.looseTags.Swap(true) {
			p.Log.Warn(`a script uses a key with braces, and the pool's hash_tag is not "{}"; keys that it does not declare may be on other nodes`,
				"key", printable.Key(string(key)))
		}
	}
}
