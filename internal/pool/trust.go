package pool

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// A directory is believed only if the nodes vouch for it: some seal names its
// generation, and none shows that another has used the node since. One that they
// disown is rebuilt, unless the other owner's proxies are still connected.

// Why a generation is not believed, beside the refusals of seal.ErrNotOurs.
var (
	errUnvetted   = store.ErrRebuilding
	errUnverified = fmt.Errorf("%w, or at least compared with the nodes, since an older release wrote it", store.ErrRebuilding)
	errUndecided  = errors.New("no node that answers can vouch for the directory")
)

// finding is the outcome of vetting one generation.
type finding struct {
	generation string
	doubt      error // nil if it is believed
}

// doubt says why a generation is not believed, or is nil.
func (p *Pool) doubt(generation string) error {
	if f := p.vetted.Load(); f != nil && f.generation == generation {
		return f.doubt
	}
	return errUnvetted
}

// forgetDoubt has a generation that was not believed vetted anew. Commands wait for that, instead of failing.
func (p *Pool) forgetDoubt() {
	if f := p.vetted.Load(); f != nil && f.doubt != nil && p.vetted.CompareAndSwap(f, nil) {
		p.suspicion.raise()
	}
}

// vetWhenDue vets each new generation, and again when a node's seal has raised a suspicion.
func (p *Pool) vetWhenDue() {
	for suspected := false; ; {
		v := p.View()
		var retry <-chan time.Time
		if v.built && (suspected || p.doubt(v.Generation) != nil) {
			suspected = p.vet() != nil
			retry = time.After(pollEvery)
		}
		select {
		case <-v.over:
		case <-retry:
		case <-p.suspicion:
			suspected = true
		case <-p.ctx.Done():
			return
		}
	}
}

// vet asks the nodes whether the view's generation is to be believed, acts on their answer, and returns its doubt.
func (p *Pool) vet() error {
	p.vetting.Lock()
	defer p.vetting.Unlock()
	asked := p.View()
	if !asked.built {
		return errUnvetted
	}
	votes := p.survey(asked)
	// Only now, so that the directory is at least as new as the seals.
	if err := p.sync(); err != nil {
		return err
	}
	v := p.View()
	if v.Layout != asked.Layout || v.format != asked.format {
		return errUnvetted
	}
	disowned, doubt := p.count(v, votes)
	before := p.vetted.Swap(&finding{v.Generation, doubt})
	if doubt != nil && !errors.Is(doubt, store.ErrRebuilding) && (before == nil || before.doubt == nil || before.doubt.Error() != doubt.Error()) {
		p.Log.Error("the directory is not believed", "cause", doubt)
	}
	// During a reload, the pool that is about to be replaced may still be using the generation.
	if disowned && p.active.Load() {
		p.Log.Warn("the nodes do not vouch for the directory, so it is rebuilt")
		p.abandon(v)
	}
	return errors.Join(doubt, p.sync())
}

// count returns the doubt that the votes leave, and whether the generation must be given up.
func (p *Pool) count(v *View, votes []vote) (disowned bool, doubt error) {
	believed := p.doubt(v.Generation) == nil
	var vouched, objected, foreign bool
	var silence, refusal error
	for _, vote := range votes {
		if err := p.checkDatabase(vote.peers, v.Generation); err != nil {
			return false, err
		}
		if vote.err != nil {
			silence = fmt.Errorf("%w, and node %s does not: %w", errUndecided, vote.node, vote.err)
			continue
		}
		if vote.refusal != nil {
			refusal = fmt.Errorf("node %s: %w", vote.node, vote.refusal)
		}
		vouched = vouched || vote.vouches()
		objected = objected || vote.verdict == seal.Taken || vote.position > v.Seq
		foreign = foreign || vote.sealed && !vote.vouches()
	}
	switch {
	case objected || foreign && !vouched && silence == nil:
		return refusal == nil, cmp.Or(refusal, errUnvetted)
	case vouched || believed:
		return false, nil
	case v.format != store.Guarded && olderProxies(votes, v.Generation):
		return false, nil
	case v.format != store.Guarded && slices.ContainsFunc(votes, vote.answered):
		return false, errUnverified
	case silence != nil:
		return false, silence
	}
	return true, errUnvetted
}

func (p *Pool) abandon(v *View) {
	ctx, cancel := p.callTimeout()
	defer cancel()
	_ = v.store.Abandon(ctx) // or the next vetting does
}
