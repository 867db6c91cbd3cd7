package store

import (
	"context"
	"strconv"
)

// guardField is GUARD in lua/prelude.lua.
const guardField = ""

var (
	abandonScript = script("abandon")
	upgradeScript = script("table", "upgrade")
)

// Format is how a generation is stored.
type Format int

// The formats.
const (
	Unguarded Format = iota // version 1, which cannot tell a lost entry from an absent one
	Upgrading               // version 2 with buckets still to guard; releases that read only version 1 are shut out
	Guarded                 // version 2: the loss of any part ends the generation
)

func formatOf(version, guarded string) Format {
	switch {
	case version == "1":
		return Unguarded
	case guarded == "1":
		return Guarded
	}
	return Upgrading
}

// Abandon ends a generation that is known to be wrong. The next [Open] starts another.
func (s *Store) Abandon(ctx context.Context) error { return s.run(ctx, abandonScript).Err() }

// abandonAsStale ends the generation, and returns the error for a caller who found part of it missing.
func (s *Store) abandonAsStale(ctx context.Context) error {
	if err := s.Abandon(ctx); err != nil {
		return err
	}
	return ErrStale
}

// checkWriteCount records now, the count of writes in a reply. If that is lower than before,
// the highest seen when the request was sent, then an older copy of the data was loaded.
func (s *Store) checkWriteCount(ctx context.Context, before, now uint64) error {
	if s.sealed && now < before {
		return s.abandonAsStale(ctx)
	}
	for heard := before; heard < now && !s.writes.CompareAndSwap(heard, now); {
		heard = s.writes.Load()
	}
	return nil
}

// BeginUpgrade makes an [Unguarded] generation [Upgrading].
func (l *Lease) BeginUpgrade(ctx context.Context) error {
	if err := l.store.run(ctx, upgradeScript, l.store.database, "").Err(); err != nil {
		return err
	}
	l.Format = max(l.Format, Upgrading)
	return nil
}

// EndUpgrade makes the generation [Guarded], while it serves. Entries that it had lost already stay lost.
func (l *Lease) EndUpgrade(ctx context.Context) error {
	for bucket := int64(0); ; {
		var err error
		bucket, err = l.store.run(ctx, upgradeScript, l.store.database, strconv.FormatInt(bucket, 10)).Int64()
		if err != nil {
			return err
		}
		if bucket == 0 {
			break
		}
	}
	if _, err := l.Apply(ctx, Update{Announce: true, upgraded: true}); err != nil {
		return err
	}
	l.Format = Guarded
	return nil
}
