package router

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func numbered(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprint(prefix, i)
	}
	return names
}

func owners(t *Table) []string {
	names := make([]string, slots)
	for slot, i := range t.owner {
		names[slot] = t.names[i]
	}
	return names
}

// Processes of different releases share keys by these values. Never change them.
func TestTableVectors(t *testing.T) {
	for n, want := range map[int]uint64{3: 0x2c25e5ff3c6676ed, 16: 0xcbde446e8490c6ba, 100: 0x816c26cb02593ea9} {
		if got := xxhash.Sum64String(strings.Join(owners(NewTable(numbered("node-", n))), " ")); got != want {
			t.Errorf("the slots of %d nodes hash to %#x, want %#x", n, got, want)
		}
	}
	table := NewTable(numbered("node-", 16))
	for key, want := range map[string]string{"": "node-4", "a": "node-12", "user:42": "node-0", "ключ": "node-8"} {
		if got := table.Get(key); got != want {
			t.Errorf("key %q is on %q, want %q", key, got, want)
		}
	}
}

func TestTableFollowsEachSlotsRendezvousOrder(t *testing.T) {
	names, dealt := numbered("node-", 5), map[string]float64{}
	for slot, got := range owners(NewTable(names)) {
		score := func(name string) uint64 { return mix(xxhash.Sum64String(name) ^ mix(uint64(slot))) }
		slices.SortFunc(names, func(a, b string) int { return cmp.Compare(score(b), score(a)) })
		want := names[slices.IndexFunc(names, func(name string) bool { return dealt[name] < slots/5.0 })]
		if dealt[want]++; got != want {
			t.Fatalf("slot %d went to %s, want %s", slot, got, want)
		}
	}
}

func TestTableIgnoresOrderAndRepeats(t *testing.T) {
	names := numbered("node-", 7)
	mixed := slices.Concat(names, names[:2])
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(mixed), func(i, j int) { mixed[i], mixed[j] = mixed[j], mixed[i] })
	given := slices.Clone(mixed)
	if !slices.Equal(owners(NewTable(names)), owners(NewTable(mixed))) || !slices.Equal(given, mixed) {
		t.Error("the tables differ, or the caller's slice changed")
	}
}

func TestTableLevelsSlotsAndMovesFew(t *testing.T) {
	for n, limit := range map[int]float64{1: 1.01, 4: 1.05, 16: 1.1, 100: 1.5, 1000: 3.2} {
		names := numbered("node-", n+1)
		before, after := owners(NewTable(names[:n])), owners(NewTable(names))
		counts, moved := map[string]float64{}, 0.0
		for slot, name := range before {
			counts[name]++
			if after[slot] != name {
				moved++
			}
		}
		fewest, most := math.Inf(1), 0.0
		for _, name := range names[:n] {
			fewest, most = min(fewest, counts[name]), max(most, counts[name])
		}
		ratio := moved / (slots / float64(n+1))
		t.Logf("%d nodes: %v to %v slots; one more moves %.2f times the minimum", n, fewest, most, ratio)
		if most > math.Ceil(slots/float64(n)) || ratio > limit {
			t.Errorf("%d nodes: want at most the mean, rounded up, and %v times", n, limit)
		}
	}
}

func TestTableAtItsLimits(t *testing.T) {
	if got := NewTable(nil).Get("a"); got != "" {
		t.Errorf("an empty table gave %q", got)
	}
	table := NewTable(numbered("node-", 3))
	if allocs := testing.AllocsPerRun(100, func() { table.Get("user:42") }); allocs != 0 {
		t.Errorf("%v allocations a look-up", allocs)
	}
	defer func() {
		if recover() == nil {
			t.Error("accepted more nodes than slots")
		}
	}()
	NewTable(numbered("node-", slots+1))
}

func TestTableServesGoRedisRing(t *testing.T) {
	servers, names, addrs := redistest.StartN(t, 3), numbered("shard-", 3), map[string]string{}
	for i, s := range servers {
		addrs[names[i]] = s.Addr
	}
	newRing := func() *redis.Ring {
		ring := redis.NewRing(&redis.RingOptions{
			Addrs:             addrs,
			NewConsistentHash: func(shards []string) redis.ConsistentHash { return NewTable(shards) },
		})
		t.Cleanup(func() { ring.Close() })
		return ring
	}
	writer, reader, table := newRing(), newRing(), NewTable(names)
	for _, key := range numbered("key:", 300) {
		if err := writer.Set(t.Context(), key, key, 0).Err(); err != nil {
			t.Fatal(err)
		}
		node := servers[slices.Index(names, table.Get(key))]
		if reader.Get(t.Context(), key).Val() != key || node.Client.Get(t.Context(), key).Val() != key {
			t.Fatalf("%s is not on %s for a second client", key, table.Get(key))
		}
	}
}

func BenchmarkTableGet(b *testing.B) {
	keys := numbered("user:", 1<<16)
	for _, n := range []int{16, 1000, slots} {
		b.Run(fmt.Sprint("nodes=", n), func(b *testing.B) {
			table := NewTable(numbered("node-", n))
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				table.Get(keys[uint16(i)])
			}
		})
	}
}

func BenchmarkNewTable(b *testing.B) {
	for _, n := range []int{16, 1000, slots} {
		b.Run(fmt.Sprint("nodes=", n), func(b *testing.B) {
			names := numbered("node-", n)
			for b.Loop() {
				NewTable(names)
			}
		})
	}
}
