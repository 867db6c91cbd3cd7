package main

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/statsport"
)

// poolSet is the pools that this process serves. One goroutine changes it; any may read it.
type poolSet struct {
	options proxy.Options
	serving atomic.Pointer[[]*proxy.Server] // in the file's order
}

func (ps *poolSet) servers() []*proxy.Server {
	if servers := ps.serving.Load(); servers != nil {
		return *servers
	}
	return nil
}

func (ps *poolSet) stats() (pools []statsport.Pool) {
	for _, s := range ps.servers() {
		pools = append(pools, statsport.Pool{Name: s.Pool().Config.Name, Snapshot: s.Stats()})
	}
	return pools
}

func (ps *poolSet) close() { inParallel(ps.servers(), (*proxy.Server).Close) }

// apply serves these pools and no others, or fails and leaves the set as it was.
func (ps *poolSet) apply(ctx context.Context, configs []config.Pool) (err error) {
	next, removed := match(ps.servers(), configs)
	var reloads []*proxy.Reload
	var changed, started []*proxy.Server
	defer func() {
		if err != nil {
			inParallel(reloads, (*proxy.Reload).Abort)
			inParallel(started, (*proxy.Server).Close)
		}
	}()
	for i, s := range next {
		if s == nil || reflect.DeepEqual(s.Pool().Config, configs[i]) {
			continue
		}
		r, err := s.Prepare(configs[i])
		if err != nil {
			return fmt.Errorf("pool %s: %w", configs[i].Name, err)
		}
		reloads = append(reloads, r)
		changed = append(changed, s)
	}
	// New pools start only now: they accept clients at once, and a failed Prepare would have to drop those.
	for i := range next {
		if err := ctx.Err(); err != nil {
			return err
		}
		if next[i] == nil {
			if next[i], err = proxy.Start(configs[i], ps.options); err != nil {
				return err
			}
			started = append(started, next[i])
		}
	}

	inParallel(reloads, (*proxy.Reload).Commit)
	ps.serving.Store(&next)
	inParallel(removed, (*proxy.Server).Close)
	ps.logEach("listening", started)
	ps.logEach("pool changed", changed)
	ps.logEach("pool removed", removed)
	return nil
}

func (ps *poolSet) logEach(event string, servers []*proxy.Server) {
	for _, s := range servers {
		ps.options.Logger.Info(event, "pool", s.Pool().Config.Name, "addr", s.Addr().String())
	}
}

// match finds each config's running server, or nil: by name, or else by
// address, so that a pool can be renamed. It also returns the servers left over.
func match(running []*proxy.Server, configs []config.Pool) (matched, left []*proxy.Server) {
	matched = make([]*proxy.Server, len(configs))
	left = slices.Clone(running)
	for _, identity := range []func(config.Pool) string{
		func(p config.Pool) string { return p.Name },
		func(p config.Pool) string { return p.Listen.Address },
	} {
		for i, cfg := range configs {
			j := slices.IndexFunc(left, func(s *proxy.Server) bool { return identity(s.Pool().Config) == identity(cfg) })
			if j >= 0 && matched[i] == nil {
				matched[i] = left[j]
				left = slices.Delete(left, j, j+1)
			}
		}
	}
	return matched, left
}

func inParallel[T any](items []T, f func(T)) {
	var all sync.WaitGroup
	for _, item := range items {
		all.Go(func() { f(item) })
	}
	all.Wait()
}
