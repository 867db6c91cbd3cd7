package store_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

func options() store.Options {
	return store.Options{Pool: "alpha", Naming: store.Naming{HashTag: "{}", Bits: 64}, Sealed: true, Seed: store.Topology{
		{Name: "a", Addr: "a:1", Weight: 1, State: store.Active},
		{Name: "b", Addr: "b:1", Weight: 1, State: store.Active},
	}}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// ready returns a directory whose rebuild is over, and its lease.
func ready(t testing.TB, server *redistest.Server) (*store.Store, *store.Lease) {
	s := must(store.Open(t.Context(), server.Client, options()))
	lease := must(s.Acquire(t.Context(), "test", time.Minute))
	must(lease.Apply(t.Context(), store.Update{Ready: true}))
	return s, lease
}

func claims(count int, id uint32) []store.Query {
	queries := make([]store.Query, count)
	for i := range queries {
		queries[i].Unit, _ = options().Naming.Unit(fmt.Append(nil, "key:", i))
		queries[i].Claim = id
	}
	return queries
}

func resolve(t *testing.T, s *store.Store, u store.Unit, claim uint32) store.Query {
	queries := []store.Query{{Unit: u, Claim: claim}}
	must(s.Resolve(t.Context(), queries))
	return queries[0]
}

func TestEachClaimHasOneWinner(t *testing.T) {
	t.Parallel()
	s, _ := ready(t, redistest.Start(t))
	a, b := claims(5000, 1), claims(5000, 2)
	slices.Reverse(b)
	var racers sync.WaitGroup
	racers.Go(func() { must(s.Resolve(t.Context(), a)) })
	racers.Go(func() { must(s.Resolve(t.Context(), b)) })
	racers.Wait()
	slices.Reverse(b)
	for i := range a {
		want := store.Entry{Node: 2}
		if a[i].Won {
			want.Node = 1
		}
		if a[i].Won == b[i].Won || a[i].Entry != want || b[i].Entry != want {
			t.Fatalf("%+v against %+v", a[i], b[i])
		}
	}
}

func TestTheTableGrowsCompactlyAndLosesNothing(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--hash-max-listpack-entries", "128")
	s, _ := ready(t, server)
	used := func() int64 { return node.Info(server.Client.Info(t.Context(), "memory").Val()).Int("used_memory") }
	const count = 100_000
	must(s.Resolve(t.Context(), claims(1000, 1)))
	before := used()
	must(s.Resolve(t.Context(), claims(count, 1)))
	if each := float64(used()-before) / (count - 1000); each > 20 {
		t.Errorf("%.1f bytes an entry", each)
	}
	queries := claims(count, 2)
	must(s.Resolve(t.Context(), queries))
	walked := map[store.Unit]store.Entry{}
	if err := s.Walk(t.Context(), func(u store.Unit, e store.Entry) error { walked[u] = e; return nil }); err != nil {
		t.Fatal(err)
	}
	for _, q := range queries {
		if q.Won || q.Entry.Node != 1 || walked[q.Unit] != q.Entry {
			t.Fatalf("%+v, walked as %+v", q, walked[q.Unit])
		}
	}
	if entries := must(s.State(t.Context(), 0)).Entries; len(walked) != count || entries != count {
		t.Errorf("walked %d of %d", len(walked), entries)
	}
}

// A caller names the buckets by the count it last heard, and a script redoes those that it must.
func TestCallersAgreeOnBucketsHoweverStaleTheirCount(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, _ := ready(t, server)
	var edges []store.Query
	for power := int64(1); power < 1e18; power *= 10 {
		for _, u := range []int64{power - 1, power, 7*power + 3, math.MaxInt64 - (power - 1)} {
			edges = append(edges, store.Query{Unit: store.Unit(u), Claim: 1}, store.Query{Unit: store.Unit(^u), Claim: 1}, store.Query{Unit: store.Unit(-u), Claim: 1})
		}
	}
	lagging, all := must(store.Open(t.Context(), server.Client, options())), claims(12_000, 1)
	for done, step := 0, 30; done+step <= len(all); done, step = done+step, 2*step {
		must(s.Resolve(t.Context(), all[done:done+step]))
		must(s.Resolve(t.Context(), edges))
		queries := slices.Concat(edges, all[:done+step])
		for _, caller := range []*store.Store{lagging, must(store.Open(t.Context(), server.Client, options()))} {
			must(caller.Resolve(t.Context(), queries))
			if i := slices.IndexFunc(queries, func(q store.Query) bool { return q.Won || q.Entry.Node != 1 }); i >= 0 {
				t.Fatalf("at %d entries: %+v", done+step, queries[i])
			}
		}
	}
}

func TestRoomIsMadeOnlyInAnEmptyTable(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, lease := ready(t, server)
	must(lease.Apply(t.Context(), store.Update{Expect: 2800}))
	must(s.Resolve(t.Context(), claims(1000, 1)))
	must(lease.Apply(t.Context(), store.Update{Expect: 1e6}))
	if buckets := server.Client.HGet(t.Context(), "ideaproxy:{alpha}:meta", "buckets").Val(); buckets != "100" {
		t.Errorf("%s buckets", buckets)
	}
	queries := claims(5000, 2)
	must(s.Resolve(t.Context(), queries))
	must(s.Resolve(t.Context(), queries))
	for i, q := range queries {
		if q.Won || (q.Entry.Node == 1) != (i < 1000) {
			t.Fatalf("entry %d: %+v", i, q)
		}
	}
}

func TestAClaimCannotLandOnANodeThatIsLeaving(t *testing.T) {
	t.Parallel()
	s, lease := ready(t, redistest.Start(t))
	resolve(t, s, 1, 1)
	set := func(state store.NodeState) {
		n, _ := lease.Nodes.Named("a")
		n.State = state
		must(lease.Apply(t.Context(), store.Update{Nodes: lease.Nodes.With(n)}))
	}
	set(store.Draining)
	if q := resolve(t, s, 2, 1); q.Won || q.Entry.Node != 0 {
		t.Errorf("claimed on a draining node: %+v", q)
	}
	if q := resolve(t, s, 1, 2); q.Entry.Node != 1 {
		t.Errorf("a draining node lost its entry: %+v", q)
	}
	set(store.Ejected)
	set(store.Active)
	if q := resolve(t, s, 1, 0); q.Entry.Node != 0 {
		t.Errorf("an entry outlived its node's ejection: %+v", q)
	}
	if q := resolve(t, s, 1, 3); !q.Won {
		t.Errorf("could not claim under the new id: %+v", q)
	}
}

func TestAnyUseRemovesASweepsMarkButNoOther(t *testing.T) {
	t.Parallel()
	s, lease := ready(t, redistest.Start(t))
	sweeping := store.Entry{Node: 1, Pinned: true, Mark: store.Sweeping, Arg: 9}
	moving := store.Entry{Node: 1, Mark: store.Moving, Arg: 2}
	must(lease.Apply(t.Context(), store.Update{Swaps: []store.Swap{{Unit: 1, New: sweeping}, {Unit: 2, New: sweeping}, {Unit: 3, New: moving}}}))
	if q := resolve(t, s, 1, 0); q.Entry != (store.Entry{Node: 1, Pinned: true}) {
		t.Errorf("%+v", q)
	}
	if q := resolve(t, s, 3, 2); q.Entry != moving {
		t.Errorf("%+v", q)
	}
	must(s.Peek(t.Context(), []store.Unit{2}))
	drops := []store.Swap{{Unit: 1, Old: sweeping}, {Unit: 2, Old: sweeping}}
	must(lease.Apply(t.Context(), store.Update{Swaps: drops}))
	if drops[0].Done || !drops[1].Done {
		t.Errorf("%+v", drops)
	}
}

func TestADeposedMoverCannotWrite(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, first := ready(t, server)
	if _, err := s.Acquire(t.Context(), "other", time.Minute); !errors.Is(err, store.ErrLeased) {
		t.Fatalf("a second lease: %v", err)
	}
	must(first.Apply(t.Context(), store.Update{Journal: []byte("\x00unfinished")}))
	server.Client.Del(t.Context(), "ideaproxy:{alpha}:lease") // as if it had expired
	if !must(s.State(t.Context(), 0)).Unattended {
		t.Error("the journal is not reported")
	}
	second := must(s.Acquire(t.Context(), "other", time.Minute))
	if second.Token <= first.Token || string(second.Journal) != "\x00unfinished" {
		t.Errorf("%+v", second)
	}
	_, err := first.Apply(t.Context(), store.Update{Swaps: []store.Swap{{Unit: 1, New: store.Entry{Node: 1}}}})
	for _, err := range []error{err, first.Renew(t.Context()), first.Release(t.Context())} {
		if !errors.Is(err, store.ErrDeposed) {
			t.Errorf("got %v", err)
		}
	}
}

func TestTheLogReportsChangesOrAGap(t *testing.T) {
	t.Parallel()
	s, lease := ready(t, redistest.Start(t))
	start := must(s.State(t.Context(), 0)).Seq
	announce := func(u store.Unit) {
		must(lease.Apply(t.Context(), store.Update{Swaps: []store.Swap{{Unit: u, New: store.Entry{Node: 1}}}, Announce: true, Barrier: []uint32{uint32(u)}}))
	}
	announce(1 << 63)
	announce(2)
	state := must(s.State(t.Context(), start))
	if state.Gap || state.Nodes != nil || !slices.Equal(state.Changed, []store.Unit{1 << 63, 2}) || !slices.Equal(state.Barrier, []uint32{2}) {
		t.Errorf("%+v", state)
	}
	for u := range store.Unit(100) {
		announce(u)
	}
	if !must(s.State(t.Context(), start)).Gap {
		t.Error("no gap after 100 records")
	}
}

func TestAProxyThatRegistersAgainIsNotForgotten(t *testing.T) {
	t.Parallel()
	s, _ := ready(t, redistest.Start(t))
	ctx := t.Context()
	err := s.Register(ctx, "p")
	seen := must(s.Proxies(ctx))[0]
	if err = errors.Join(err, s.Register(ctx, "p"), s.Forget(ctx, seen), s.Ack(ctx, "p", 2), s.Ack(ctx, "stranger", 2)); err != nil {
		t.Fatal(err)
	}
	proxies := must(s.Proxies(ctx))
	if len(proxies) != 1 || proxies[0].Acked != 2 {
		t.Fatalf("%+v", proxies)
	}
	if err := s.Forget(ctx, proxies[0]); err != nil || len(must(s.Proxies(ctx))) != 0 {
		t.Errorf("not forgotten: %v", err)
	}
}

func TestARestartStartsANewGenerationEvenWithItsData(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	old, lease := ready(t, server)
	resolve(t, old, 1, 1)
	must(server.Client.Save(t.Context()).Result())
	known := lease.Nodes.With(store.Node{Name: "c", Addr: "c:1", Weight: 1, State: store.Active})
	server.Restart()
	redistest.Eventually(t, "the old generation to be refused", func() bool {
		_, err := old.Resolve(t.Context(), claims(1, 1))
		return errors.Is(err, store.ErrStale)
	})

	s := must(store.Open(t.Context(), server.Client, options()))
	if _, err := s.Resolve(t.Context(), claims(1, 1)); !errors.Is(err, store.ErrRebuilding) {
		t.Errorf("got %v", err)
	}
	o := options()
	o.Known = known
	s = must(store.Open(t.Context(), server.Client, o))
	if nodes := must(s.State(t.Context(), 0)).Nodes; !slices.Equal(nodes, known) {
		t.Errorf("the topology was not put back: %+v", nodes)
	}
	if err := s.Purge(t.Context()); err != nil || server.Keys() != 4 { // meta, nodes, proxies and one bucket
		t.Errorf("left %v, %v", server.Client.Keys(t.Context(), "*").Val(), err)
	}
}

func TestOpenRefusesWhatItCannotTrust(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	ready(t, server)
	refused := func(o store.Options, want string) {
		t.Helper()
		if _, err := store.Open(t.Context(), server.Client, o); !errors.Is(err, store.ErrRefused) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	o := options()
	o.Naming.Bits = 20
	refused(o, "unit_bits 64, not 20")
	o.Naming.HashTag = "::"
	refused(o, `hash_tag "{}", not "::"`)
	server.Client.HSet(t.Context(), "ideaproxy:{alpha}:meta", "version", 4)
	refused(options(), "version 4")
	server.Client.Do(t.Context(), "CONFIG", "SET", "maxmemory", "1gb", "maxmemory-policy", "allkeys-lru")
	refused(options(), "set noeviction")
}

func TestAFullDirectoryCanStillBeSwept(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, lease := ready(t, server)
	resolve(t, s, 1, 1)
	server.Client.ConfigSet(t.Context(), "maxmemory", "1")
	if _, err := s.Resolve(t.Context(), claims(1, 1)); err == nil {
		t.Fatal("it is not full")
	}
	if err := lease.Release(t.Context()); err != nil {
		t.Fatal(err)
	}
	drop := []store.Swap{{Unit: 1, Old: store.Entry{Node: 1}}}
	must(must(s.Acquire(t.Context(), "test", time.Minute)).Apply(t.Context(), store.Update{Swaps: drop, Announce: true}))
	if !drop[0].Done {
		t.Errorf("%+v", drop)
	}
}
