package redisplacer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/router"
	"github.com/ideaproxy/ideaproxy/store"
)

// open returns n placers of one name, which has the given nodes.
func open(t *testing.T, client redis.UniversalClient, n int, nodes ...string) (placers []*Placer) {
	t.Helper()
	for range n {
		p, err := Open(t.Context(), client, Options{Name: "test", Processes: n})
		redistest.Must(t, err)
		placers = append(placers, p)
	}
	for _, node := range nodes {
		redistest.Must(t, placers[0].Add(t.Context(), node, 1))
	}
	return placers
}

func getN(t *testing.T, p *Placer, key string, n int) []string {
	t.Helper()
	nodes, err := p.GetN(t.Context(), key, n)
	if err != nil || len(slices.Compact(slices.Sorted(slices.Values(nodes)))) != n {
		t.Errorf("%d nodes for %s: got %v, %v", n, key, nodes, err)
	}
	return nodes
}

func loads(t *testing.T, p *Placer) map[string]int {
	t.Helper()
	loads, err := p.Loads(t.Context())
	redistest.Must(t, err)
	return loads
}

// Entries already in Redis are found by these values. Never change them.
func TestStoredFormat(t *testing.T) {
	units := unitsOf("user:42")
	if got, want := []store.Unit{units[0], units[1], units[7]}, []store.Unit{0xdc1fea7da8d2d1c2, 0x2396108e3b1a682b, 0x48743c712d1e4ee1}; !slices.Equal(got, want) {
		t.Errorf("units %#x, want %#x", got, want)
	}
	server := redistest.Start(t)
	open(t, server.Client, 1)
	if server.Client.Exists(t.Context(), "ideaproxy:{placer:test}:meta").Val() != 1 {
		t.Error("the directory is not under its stored name")
	}
}

func TestRacingProcessesAgree(t *testing.T) {
	placers := open(t, redistest.Start(t).Client, 4, "a", "b", "c", "d")
	const keys = 200
	var answers [4][keys][]string
	var wg sync.WaitGroup
	for i, p := range placers {
		wg.Go(func() {
			for k := range keys {
				answers[i][k] = getN(t, p, fmt.Sprint(k), 1+i%3)
			}
		})
	}
	wg.Wait()
	for k := range keys {
		final := getN(t, placers[0], fmt.Sprint(k), 3)
		for i := range placers {
			if got := answers[i][k]; !slices.Equal(got, final[:len(got)]) {
				t.Fatalf("key %d: process %d got %v, and now it is %v", k, i, got, final)
			}
		}
	}
}

func TestProcessesFillANewNodeOnce(t *testing.T) {
	client := redistest.Start(t).Client
	first := open(t, client, 1, "a", "b", "c")[0]
	for k := range 600 {
		getN(t, first, fmt.Sprint(k), 1)
	}
	placers := open(t, client, 3, "late")
	for k := 600; k < 2400; k++ {
		getN(t, placers[k%3], fmt.Sprint(k), 1)
	}
	got := loads(t, first)
	if counts := slices.Collect(maps.Values(got)); len(got) != 4 || slices.Max(counts) > 600+6 {
		t.Errorf("loads %v, want 600 each", got)
	}
}

func TestReplicaTakesOverFromRemovedNode(t *testing.T) {
	placers := open(t, redistest.Start(t).Client, 2, "a", "b", "c", "d")
	before := getN(t, placers[0], "k", 3)
	redistest.Must(t, placers[1].Remove(t.Context(), before[0]))
	if node, err := placers[0].Get(t.Context(), "k"); node != before[1] {
		t.Errorf("got %q, %v after %v", node, err, before)
	}
	after := getN(t, placers[0], "k", 3)
	if !slices.Equal(after[:2], before[1:]) || slices.Contains(after, before[0]) {
		t.Errorf("got %v after %v", after, before)
	}
	if _, err := placers[0].GetN(t.Context(), "k", 4); !errors.Is(err, router.ErrTooFewNodes) {
		t.Errorf("4 replicas on 3 nodes: %v", err)
	}
	redistest.Must(t, placers[1].Add(t.Context(), before[0], 1))
	if got, want := loads(t, placers[0]), (map[string]int{before[0]: 0, after[0]: 1, after[1]: 1, after[2]: 1}); !maps.Equal(got, want) {
		t.Errorf("loads %v, want %v", got, want)
	}
}

func TestRepeatedHolderIsReplaced(t *testing.T) {
	p := open(t, redistest.Start(t).Client, 1, "a", "b", "c")[0]
	_, err := p.resolve(t.Context(), unitsOf("k"), []uint32{2, 2, 1})
	redistest.Must(t, err)
	if got := getN(t, p, "k", 3); !slices.Equal(got, []string{"b", "a", "c"}) {
		t.Errorf("got %v", got)
	}
}

func TestReleaseLeavesNoEntry(t *testing.T) {
	placers := open(t, redistest.Start(t).Client, 2, "a", "b", "c")
	for k := range 40 {
		getN(t, placers[0], fmt.Sprint(k), 2)
	}
	redistest.Must(t, placers[0].Remove(t.Context(), "a"))
	var wg sync.WaitGroup
	for k := range 40 {
		wg.Go(func() {
			if err := placers[k%2].Release(t.Context(), fmt.Sprint(k)); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	if state, err := placers[0].store.State(t.Context(), 0); err != nil || state.Entries != 0 {
		t.Errorf("%d entries are left, %v", state.Entries, err)
	}
}

func TestRestartOfRedisIsReported(t *testing.T) {
	server := redistest.Start(t)
	p := open(t, server.Client, 1, "a")[0]
	getN(t, p, "k", 1)
	redistest.Must(t, server.Client.Save(t.Context()).Err())
	server.Restart()
	redistest.Eventually(t, "ErrStale", func() bool {
		_, err := p.Get(t.Context(), "k")
		return errors.Is(err, store.ErrStale)
	})
	if got := loads(t, open(t, server.Client, 1)[0]); !maps.Equal(got, map[string]int{"a": 0}) {
		t.Errorf("loads %v after a restart", got)
	}
}

func TestWaitForTheLeaseEndsWithTheContext(t *testing.T) {
	p := open(t, redistest.Start(t).Client, 1)[0]
	_, err := p.store.Acquire(t.Context(), "other", time.Hour)
	redistest.Must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if err := p.Add(ctx, "a", 1); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestBadInputIsRefused(t *testing.T) {
	ctx, client, long := t.Context(), redistest.Start(t).Client, strings.Repeat("x", maxNameLen+1)
	for _, o := range []Options{{}, {Name: long}, {Name: "{a}"}, {Name: "a", Processes: -1}, {Name: "a", Processes: maxProcesses + 1}} {
		if _, err := Open(ctx, client, o); err == nil {
			t.Errorf("Open accepted %+v", o)
		}
	}
	p := open(t, client, 1)[0]
	if _, err := p.Get(ctx, "k"); !errors.Is(err, router.ErrTooFewNodes) {
		t.Errorf("Get with no nodes: %v", err)
	}
	_, none := p.GetN(ctx, "k", 0)
	for i, err := range []error{none, p.Add(ctx, "", 1), p.Add(ctx, long, 1), p.Add(ctx, "\xff", 1), p.Add(ctx, "a", 0), p.Add(ctx, "a", maxWeight+1)} {
		if err == nil {
			t.Errorf("case %d was accepted", i)
		}
	}
}

// afterPeek calls then once, when a script that only reads entries has answered.
type afterPeek struct{ then *func() }

func (afterPeek) DialHook(next redis.DialHook) redis.DialHook { return next }

func (afterPeek) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (h afterPeek) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		err := next(ctx, cmd)
		if script, ok := cmd.(*redis.Cmd); ok && *h.then != nil {
			if entries, _ := script.Val().(string); len(strings.Fields(entries)) == 2+maxReplicas { // after the counts of buckets and writes
				then := *h.then
				*h.then = nil
				then()
			}
		}
		return err
	}
}

func TestReleaseForgetsAReplicaClaimedMeanwhile(t *testing.T) {
	client := redistest.Start(t).Client
	var then func()
	client.AddHook(afterPeek{&then})
	placers := open(t, client, 2, "a", "b")
	getN(t, placers[0], "k", 1)
	then = func() { getN(t, placers[1], "k", 2) }
	redistest.Must(t, placers[0].Release(t.Context(), "k"))
	if got := loads(t, placers[0]); then != nil || got["a"]+got["b"] != 0 {
		t.Errorf("loads %v after the release; raced: %t", got, then == nil)
	}
}
