// Package trust decides whether a directory is to be believed. It is, only if the nodes vouch for it: some
// seal names its generation, and none shows that another directory has used the node since.
// The package owns that rule and its latest outcome. It reads no node and no directory: the votes are given to it.
package trust

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// SealingSuffix ends the name of every proxy that keeps seals. Those of releases that do not have none.
const SealingSuffix = ".2"

// Why a generation is not believed, beside the refusals of seal.ErrNotOurs.
var (
	// ErrUnvetted reads as a rebuild, since clients wait for both alike.
	ErrUnvetted   = fmt.Errorf("%w", store.ErrRebuilding)
	ErrUnverified = fmt.Errorf("%w, or at least compared with the nodes, since an older release wrote it", store.ErrRebuilding)
	ErrUndecided  = errors.New("no node that answers can vouch for the directory")
)

// Vote is what one node says of the directory.
type Vote struct {
	Node     string
	Err      error // it did not answer
	Verdict  seal.Verdict
	Sealed   bool
	Position uint64      // in the directory's log, of the node's last barrier
	Refusal  error       // another owner's proxies are using it
	Peers    []node.Peer // its connections; read only for a directory of format 1
}

// Answered reports whether the node was reached.
func (v Vote) Answered() bool { return v.Err == nil }

// Vouches reports whether the node's seal names the directory's generation.
func (v Vote) Vouches() bool { return v.Answered() && v.Verdict.Vouches() }

// Directory is the generation that is voted on, as this proxy sees it.
type Directory struct {
	Generation string
	Seq        uint64 // the position of its log
	Format     store.Format
	DB         int  // the pool's redis_db
	Believed   bool // before this vote
}

// Count returns the doubt that the votes leave, and whether the generation must be given up for a rebuild.
func (d Directory) Count(votes []Vote) (disowned bool, doubt error) {
	var vouched, objected, foreign bool
	var silence, refusal error
	for _, vote := range votes {
		if err := d.CheckDatabase(vote.Peers); err != nil {
			return false, err
		}
		if vote.Err != nil {
			silence = fmt.Errorf("%w, and node %s does not: %w", ErrUndecided, vote.Node, vote.Err)
			continue
		}
		if vote.Refusal != nil {
			refusal = fmt.Errorf("node %s: %w", vote.Node, vote.Refusal)
		}
		vouched = vouched || vote.Vouches()
		objected = objected || vote.Verdict == seal.Taken || vote.Position > d.Seq
		foreign = foreign || vote.Sealed && !vote.Vouches()
	}
	switch {
	case objected || foreign && !vouched && silence == nil:
		return refusal == nil, cmp.Or(refusal, ErrUnvetted)
	case vouched || d.Believed:
		return false, nil
	case d.Format != store.Guarded && d.HasOlderProxies(votes):
		return false, nil
	case d.Format != store.Guarded && slices.ContainsFunc(votes, Vote.Answered):
		return false, ErrUnverified
	case silence != nil:
		return false, silence
	}
	return true, ErrUnvetted
}

// HasOlderProxies reports whether proxies that keep no seals are serving from this generation.
func (d Directory) HasOlderProxies(votes []Vote) bool {
	return slices.ContainsFunc(votes, func(v Vote) bool {
		return slices.ContainsFunc(v.Peers, func(peer node.Peer) bool {
			return d.serves(peer) && !strings.HasSuffix(peer.Owner, SealingSuffix)
		})
	})
}

// CheckDatabase is for a directory of format 1, which does not say which database it describes. Its users' connections do.
func (d Directory) CheckDatabase(peers []node.Peer) error {
	for _, peer := range peers {
		if d.serves(peer) && peer.DB != d.DB {
			return fmt.Errorf("%w: its proxies have redis_db %d, not %d; restore that, or give this pool another name", store.ErrRefused, peer.DB, d.DB)
		}
	}
	return nil
}

func (d Directory) serves(peer node.Peer) bool {
	return peer.Role == node.Data && peer.Generation == d.Generation
}

// Outcome remembers the latest count. It is safe for concurrent use, and at first doubts every generation.
type Outcome struct {
	latest atomic.Pointer[count]
}

type count struct {
	generation string
	doubt      error // nil if it is believed
}

// Doubt says why a generation is not believed, or is nil.
func (o *Outcome) Doubt(generation string) error {
	if c := o.latest.Load(); c != nil && c.generation == generation {
		return c.doubt
	}
	return ErrUnvetted
}

// Set records a count, and reports whether it leaves a doubt that the one before did not.
func (o *Outcome) Set(generation string, doubt error) (news bool) {
	before := o.latest.Swap(&count{generation, doubt})
	return doubt != nil && (before == nil || before.doubt == nil || before.doubt.Error() != doubt.Error())
}

// Forget has every generation doubted again.
func (o *Outcome) Forget() { o.latest.Store(nil) }

// ForgetDoubt makes a generation that was not believed unvetted again, and reports whether there was one.
func (o *Outcome) ForgetDoubt() bool {
	c := o.latest.Load()
	return c != nil && c.doubt != nil && o.latest.CompareAndSwap(c, nil)
}
