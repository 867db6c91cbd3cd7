package store_test

import (
	"errors"
	"iter"
	"maps"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

func TestWalkNodeFindsOneNodesEntriesInEveryForm(t *testing.T) {
	t.Parallel()
	s, lease := ready(t, redistest.Start(t))
	forms := []store.Entry{{Node: 1}, {Node: 1, Pinned: true}, {Node: 1, Mark: store.Moving, Arg: 12}, {Node: 12}, {Node: 21, Mark: store.Moving, Arg: 1}}
	want, got := map[store.Unit]store.Entry{}, map[store.Unit]store.Entry{}
	var swaps []store.Swap
	for i, q := range claims(6000, 0) {
		e := store.Entry{Node: 2}
		if i%50 == 0 {
			e = forms[i/50%len(forms)]
		}
		if swaps = append(swaps, store.Swap{Unit: q.Unit, New: e}); e.Node == 1 {
			want[q.Unit] = e
		}
	}
	must(lease.Apply(t.Context(), store.Update{Swaps: swaps}))
	if err := s.WalkNode(t.Context(), 1, func(u store.Unit, e store.Entry) error { got[u] = e; return nil }); err != nil || !maps.Equal(got, want) {
		t.Errorf("found %d of %d: %v", len(got), len(want), err)
	}
}

func TestAWalkMissesNothingWhileBucketsSplit(t *testing.T) {
	t.Parallel()
	const before = 16_000 // two pages
	for _, c := range []struct {
		protocol int
		oneNode  bool
	}{{2, false}, {3, false}, {2, true}} {
		server := redistest.Start(t)
		ready(t, server)
		client := redis.NewClient(&redis.Options{Addr: server.Addr, Protocol: c.protocol})
		defer client.Close()
		s, all := must(store.Open(t.Context(), client, options())), claims(3*before, 1)
		must(s.Resolve(t.Context(), all[:before]))
		later, walked := all[before:], map[store.Unit]store.Entry{}
		visit := func(u store.Unit, e store.Entry) error {
			_, err := s.Resolve(t.Context(), later)
			walked[u], later = e, nil
			return err
		}
		var err error
		if c.oneNode {
			err = s.WalkNode(t.Context(), 1, visit)
		} else {
			err = s.Walk(t.Context(), visit)
		}
		for _, q := range all[:before] {
			if err != nil || walked[q.Unit] != q.Entry {
				t.Fatalf("%+v: %+v, walked as %+v: %v", c, q, walked[q.Unit], err)
			}
		}
	}
}

func TestAPageIsAsNewAsItsLogPosition(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, lease := ready(t, server)
	resolve(t, s, 7, 1)
	var changedAt uint64
	redistest.BeforeLastOfPipeline(server.Client, func() {
		swaps := []store.Swap{{Unit: 7, Old: store.Entry{Node: 1}, New: store.Entry{Node: 2}}}
		changedAt = must(lease.Apply(t.Context(), store.Update{Swaps: swaps, Announce: true}))
	})
	var readAt uint64
	var read map[store.Unit]store.Entry
	err := s.WalkPages(t.Context(), func(seq uint64, page iter.Seq2[store.Unit, store.Entry]) error {
		readAt, read = seq, maps.Collect(page)
		return nil
	})
	if err != nil || read[7].Node != 1 || readAt != changedAt-1 {
		t.Errorf("%v as of %d, and the change is at %d: %v", read, readAt, changedAt, err)
	}
}

func TestAWalkShowsNothingOfAGenerationThatEndsMeanwhile(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, _ := ready(t, server)
	resolve(t, s, 7, 1)
	redistest.BeforeLastOfPipeline(server.Client, func() { server.Client.FlushAll(t.Context()) })
	if err := s.Walk(t.Context(), func(store.Unit, store.Entry) error { return errors.New("visited") }); !errors.Is(err, store.ErrStale) {
		t.Errorf("got %v", err)
	}
}

func TestAWalkFailsOnABucketThatItCannotRead(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, _ := ready(t, server)
	server.Client.Set(t.Context(), store.KeyPrefix+"alpha}:"+s.Generation()+":0", "not a hash", 0)
	if err := s.Walk(t.Context(), func(store.Unit, store.Entry) error { return nil }); !redis.HasErrorPrefix(err, "WRONGTYPE") {
		t.Errorf("got %v", err)
	}
}

func TestPagesAreRefusedDuringARebuildButAWalkIsNot(t *testing.T) {
	t.Parallel()
	s := must(store.Open(t.Context(), redistest.Start(t).Client, options()))
	lease := must(s.Acquire(t.Context(), "test", time.Minute))
	must(lease.Apply(t.Context(), store.Update{Swaps: []store.Swap{{Unit: 7, New: store.Entry{Node: 1}}}}))
	visited := errors.New("visited")
	if err := s.WalkPages(t.Context(), func(uint64, iter.Seq2[store.Unit, store.Entry]) error { return visited }); !errors.Is(err, store.ErrRebuilding) {
		t.Errorf("WalkPages: %v", err)
	}
	if err := s.Walk(t.Context(), func(store.Unit, store.Entry) error { return visited }); !errors.Is(err, visited) {
		t.Errorf("Walk: %v", err)
	}
}
