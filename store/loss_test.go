package store_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

const prefix = "ideaproxy:{alpha}:"

func wantEnded(t *testing.T, server *redistest.Server, old *store.Store, err error) {
	t.Helper()
	if !errors.Is(err, store.ErrStale) {
		t.Fatalf("got %v", err)
	}
	if next := must(store.Open(t.Context(), server.Client, options())); next.Generation() == old.Generation() {
		t.Error("the generation goes on")
	}
}

func TestEveryUseOfALostPartEndsTheGeneration(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	visit := func(store.Unit, store.Entry) error { return nil }
	look := func(s *store.Store, _ *store.Lease) error { return second(s.Resolve(ctx, claims(1000, 0))) }
	state := func(s *store.Store, _ *store.Lease) error { return second(s.State(ctx, 1)) }
	for name, c := range map[string]struct {
		part string // empty for a bucket
		use  func(*store.Store, *store.Lease) error
	}{
		"look-up": {"", look},
		"claim":   {"", func(s *store.Store, _ *store.Lease) error { return second(s.Resolve(ctx, claims(1000, 2))) }},
		"peek":    {"", func(s *store.Store, _ *store.Lease) error { return second(s.Peek(ctx, []store.Unit{3})) }},
		"swap": {"", func(_ *store.Store, l *store.Lease) error {
			return second(l.Apply(ctx, store.Update{Swaps: []store.Swap{{Unit: 3, New: store.Entry{Node: 1}}}}))
		}},
		"walk":             {"", func(s *store.Store, _ *store.Lease) error { return s.Walk(ctx, visit) }},
		"walk of one node": {"", func(s *store.Store, _ *store.Lease) error { return s.WalkNode(ctx, 2, visit) }},
		"nodes":            {"nodes", look},
		"proxies":          {"proxies", func(s *store.Store, _ *store.Lease) error { return second(s.Proxies(ctx)) }},
		"registration":     {"proxies", func(s *store.Store, _ *store.Lease) error { return s.Register(ctx, "p") }},
		"log":              {"log", state},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t)
			s, lease := ready(t, server)
			must(s.Resolve(ctx, claims(1000, 1)))
			redistest.Must(t, c.use(s, lease))
			if c.part == "" {
				c.part = s.Generation() + ":3"
			}
			server.Client.Del(ctx, prefix+c.part)
			wantEnded(t, server, s, c.use(s, lease))
		})
	}
}

func second[T any](_ T, err error) error { return err }

func TestABucketWithoutEntriesIsNotTakenForLost(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, lease := ready(t, server)
	must(lease.Apply(t.Context(), store.Update{Expect: 28 * 10_000}))
	if buckets := server.Client.HGet(t.Context(), prefix+"meta", "buckets").Val(); buckets != "10000" {
		t.Errorf("%s buckets", buckets)
	}
	resolve(t, s, 5, 1)
	must(lease.Apply(t.Context(), store.Update{Swaps: []store.Swap{{Unit: 5, Old: store.Entry{Node: 1}}}}))
	resolve(t, s, 5, 0)
	redistest.Must(t, s.Walk(t.Context(), func(store.Unit, store.Entry) error { return errors.New("an entry") }))
}

func TestAnOlderCopyLoadedWithoutARestartEndsTheGeneration(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, _ := ready(t, server)
	must(server.Client.Save(t.Context()).Result())
	resolve(t, s, 1, 1)
	must(server.Client.Do(t.Context(), "DEBUG", "RELOAD", "NOSAVE").Result())
	wantEnded(t, server, s, second(s.Resolve(t.Context(), []store.Query{{Unit: 1}})))
}

func TestEvictedNotesOfMovesAreNotTakenForNone(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, lease := ready(t, server)
	epoch := must(s.Epoch(t.Context()))
	for _, key := range []string{"first", "second"} {
		must(lease.Apply(t.Context(), store.Update{Moved: []string{key}}))
		if key == "first" {
			server.Client.Del(t.Context(), prefix+"moved")
		}
		if keys, _, err := s.Moved(t.Context(), epoch); !errors.Is(err, store.ErrForgotten) {
			t.Errorf("got %q, %v", keys, err)
		}
	}
}

func TestAnUpgradeKeepsEveryEntryAndGuardsEveryBucket(t *testing.T) {
	t.Parallel()
	server, ctx := redistest.Start(t), t.Context()
	plain := options()
	plain.Sealed = false
	old := must(store.Open(ctx, server.Client, plain))
	lease := must(old.Acquire(ctx, "test", time.Minute))
	must(lease.Apply(ctx, store.Update{Ready: true, Expect: 28 * 5000}))
	must(old.Resolve(ctx, claims(3000, 1)))
	redistest.Must(t, lease.Release(ctx))

	s := must(store.Open(ctx, server.Client, options()))
	lease = must(s.Acquire(ctx, "test", time.Minute))
	formats := []store.Format{lease.Format}
	for _, step := range []func() error{func() error { return lease.BeginUpgrade(ctx) }, func() error { return lease.EndUpgrade(ctx) }} {
		redistest.Must(t, step())
		formats = append(formats, must(s.State(ctx, 0)).Format)
		queries := claims(3000, 0)
		must(s.Resolve(ctx, queries))
		if slices.ContainsFunc(queries, func(q store.Query) bool { return q.Entry.Node != 1 }) {
			t.Fatal("an entry is missing")
		}
	}
	if !slices.Equal(formats, []store.Format{store.Unguarded, store.Upgrading, store.Guarded}) {
		t.Errorf("went through %v", formats)
	}
	walk := func() error { return s.Walk(ctx, func(store.Unit, store.Entry) error { return nil }) }
	redistest.Must(t, walk())
	server.Client.Del(ctx, prefix+s.Generation()+":4999")
	wantEnded(t, server, s, walk())
}

func TestAServerThatLacksACommandIsRefusedByItsName(t *testing.T) {
	t.Parallel()
	for want, args := range map[string]string{
		"XADD with MINID, SCAN": "--user default on nopass ~* &* +@all -xadd -scan",
		"HSETNX":                "--rename-command HSETNX hidden",
		"EVALSHA":               "--user default on nopass ~* &* +@all -@scripting",
		"INFO":                  "--rename-command INFO hidden",
	} {
		_, err := store.Open(t.Context(), redistest.Start(t, strings.Fields(args)...).Client, options())
		if !errors.Is(err, store.ErrRefused) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", args, err)
		}
	}
}
