package protocol

import (
	"fmt"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// MarkOnRefusing writes marks, and passes a barrier on a node that may refuse to have its seal written.
//
// The seal has two uses in a barrier. It shows up a directory that was set back, which the seal of the witness, a
// node that takes writes, does as well. And it keeps a fenced proxy from coming back with its old cache, for
// which nothing can stand in. So without the seal no proxy is fenced, and the barrier fails unless all acknowledge.
func (s *Session) MarkOnRefusing(marks []store.Swap, n, witness store.Node) error {
	if err := s.checkDrops(marks, nil); err != nil {
		return err
	}
	moves, err := s.journals()
	if err != nil {
		return err
	}
	ids := []uint32{n.ID}
	position, err := s.apply(store.Update{Announce: true, Swaps: marks, Barrier: ids})
	if err != nil {
		return err
	}
	if err := s.Seals.advance(witness, position, moves.forSeal(witness.ID)); err != nil {
		return err
	}
	err = s.Seals.advance(n, position, moves.forSeal(n.ID))
	if err == nil {
		err = s.Barrier.awaitOrFence(position, ids)
	} else if node.IsReply(err) {
		err = s.Barrier.awaitAll(position)
	}
	if err != nil {
		return err
	}
	return s.Barrier.proveLease()
}

// awaitAll returns once each proxy has acknowledged the position, and fails if one stays silent.
func (b *Barrier) awaitAll(position uint64) error {
	for start := time.Now(); ; {
		proxies, err := b.env.Store.Proxies(b.lease.Ctx)
		if err != nil {
			return err
		}
		silent := slices.IndexFunc(proxies, func(p store.Proxy) bool { return p.Acked < position })
		if silent < 0 {
			return nil
		}
		if time.Since(start) > b.env.Patience {
			return fmt.Errorf("proxy %s is silent, and cannot be fenced on a node that takes no writes", proxies[silent].Name)
		}
		if err := env.Backoff(b.lease.Ctx, start); err != nil {
			return err
		}
	}
}
