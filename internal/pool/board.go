package pool

import (
	"context"
	"encoding/json"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	postEvery = 200 * time.Millisecond
	postLasts = 10 * time.Second // after its proxy dies
)

// board keeps the latest notice of a move in the directory, for every proxy's status.
type board struct {
	pool   *Pool
	posted atomic.Int64 // when, in Unix nanoseconds
}

func (p *Pool) boardKey() string { return store.KeyPrefix + p.Config.Name + "}:moving" }

func (b *board) Report(m mover.Moving) {
	if now := time.Now().UnixNano(); now-b.posted.Load() >= int64(postEvery) {
		b.posted.Store(now)
		ctx, cancel := b.pool.callTimeout()
		defer cancel()
		text, _ := json.Marshal(m) // strings and integers cannot fail
		b.pool.directory.Set(ctx, b.pool.boardKey(), text, postLasts)
	}
}

func (b *board) Clear() {
	if b.posted.Swap(0) != 0 {
		ctx, cancel := b.pool.callTimeout()
		defer cancel()
		b.pool.directory.Del(ctx, b.pool.boardKey())
	}
}

// moving returns the notice, or nil.
func (p *Pool) moving(ctx context.Context) *mover.Moving {
	var m mover.Moving
	if text, err := p.directory.Get(ctx, p.boardKey()).Bytes(); err != nil || json.Unmarshal(text, &m) != nil {
		return nil
	}
	return &m
}
