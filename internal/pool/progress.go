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
	reportEvery = 200 * time.Millisecond
	reportLasts = 10 * time.Second // after its proxy dies
)

// progress keeps the latest report of a drain or a rebalance in the directory, for every proxy's status.
type progress struct {
	*settings
	reported atomic.Int64 // when, in Unix nanoseconds
}

func progressKey(pool string) string { return store.KeyPrefix + pool + "}:moving" }

func (p *progress) Report(m mover.Moving) {
	if now := time.Now().UnixNano(); now-p.reported.Load() >= int64(reportEvery) {
		p.reported.Store(now)
		ctx, cancel := p.DirectoryTimeout()
		defer cancel()
		text, _ := json.Marshal(m) // strings and integers cannot fail
		p.directory.Set(ctx, progressKey(p.Config.Name), text, reportLasts)
	}
}

func (p *progress) Clear() {
	if p.reported.Swap(0) != 0 {
		ctx, cancel := p.DirectoryTimeout()
		defer cancel()
		p.directory.Del(ctx, progressKey(p.Config.Name))
	}
}

// readProgress returns the latest report of any proxy, or nil.
func (p *Pool) readProgress(ctx context.Context) *mover.Moving {
	var m mover.Moving
	if text, err := p.directory.Get(ctx, progressKey(p.Config.Name)).Bytes(); err != nil || json.Unmarshal(text, &m) != nil {
		return nil
	}
	return &m
}
