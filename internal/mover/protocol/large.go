package protocol

import (
	"cmp"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/store"
)

// IsLarge reports whether a unit is slow to copy. It should have a batch to itself, so that no other waits for it.
func IsLarge(t env.Tuning, u keyspace.Unit) bool {
	return u.Largest > cmp.Or(t.PieceBytes, keycopy.PieceBytes) || u.Bytes > MaxBatchBytes
}

// allowsReads reports whether the batch is slow enough to be worth a second barrier, which lets reads go on during the copy.
func (m *move) allowsReads() bool {
	return m.s.Format() == store.Guarded && slices.ContainsFunc(m.Units, func(u keyspace.Unit) bool { return IsLarge(m.s.Tuning, u) })
}

// stopReads is that barrier. Without it a read could reach the source after its keys were deleted.
func (m *move) stopReads() (err error) {
	swaps := withFlags(m.marks, 0)
	if len(swaps) == 0 {
		return nil
	}
	for part := range slices.Chunk(swaps, CallSize) {
		if m.position, err = m.s.apply(store.Update{Swaps: part, Announce: true, Barrier: m.journal.nodes()}); err != nil {
			return err
		}
	}
	for i := range m.marks {
		m.marks[i].New.Arg = uint64(m.To.ID)
	}
	if err := m.writePosition(); err != nil {
		return err
	}
	if err := m.awaitOrFence(); err != nil {
		return err
	}
	return m.s.Barrier.proveLease()
}
