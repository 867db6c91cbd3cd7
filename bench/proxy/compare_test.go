package proxy

import (
	"math"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func oneRedis(t *testing.T, args ...string) (*lab, *contender, *redistest.Server) {
	t.Helper()
	t.Parallel()
	server := redistest.Start(t, args...)
	return &lab{ctx: t.Context()}, &contender{name: "one Redis", addr: server.Addr, nodes: []string{server.Addr}}, server
}

func TestNewKeysAreNewInEveryRunWhateverTheSeed(t *testing.T) {
	l, c, server := oneRedis(t)
	for _, w := range works {
		if !strings.HasPrefix(w.name, "new-") {
			continue
		}
		w.requests, w.keys, w.stored.count = 1000, 1, 0 // every seed then draws the same number
		if _, err := (&comparison{rounds: 2}).measure(l, w, []*contender{c}); err != nil {
			t.Fatal(err)
		}
	}
	if keys := server.Keys(); keys != 4 {
		t.Errorf("two rounds of two works wrote %d keys", keys)
	}
}

func TestKnownKeysAreThereAndTheFiguresAreOfWhatRan(t *testing.T) {
	l, c, _ := oneRedis(t)
	w := works[0]
	w.requests, w.keys, w.stored.count = 1600, 100, 100
	runs, err := (&comparison{rounds: 1}).measure(l, w, []*contender{c})
	if err != nil {
		t.Fatal(err)
	}
	if hits, misses := l.info(c.addr, "keyspace_hits"), l.info(c.addr, "keyspace_misses"); hits < 1600 || misses != 0 {
		t.Errorf("%v hits and %v misses", hits, misses)
	}
	if r := runs[0][0]; !(r.rate > 0 && r.p50 <= r.p99 && r.nodesCPU >= 0) || !math.IsNaN(r.cpu) || !math.IsNaN(r.directoryCPU) {
		t.Errorf("got %+v, with no proxy and no directory", r)
	}
}

func TestErrorRepliesAreNotCountedAsSpeed(t *testing.T) {
	l, c, _ := oneRedis(t, "--maxmemory", "1")
	if _, err := l.benchmark(c, work{command: "SET k v", pipeline: 1, requests: 100, keys: 1}); err == nil || !strings.Contains(err.Error(), "OOM") {
		t.Errorf("benchmark: %v", err)
	}
	if err := l.fill(c, "k", 1, "v"); err == nil || !strings.Contains(err.Error(), "OOM") {
		t.Errorf("fill: %v", err)
	}
	if err := l.verify(c, "k", 1); err == nil {
		t.Error("an absent key was read back")
	}
}

func TestMedian(t *testing.T) {
	if odd, even := median([]float64{9, 1, 2}), median([]float64{9, 1, 4, 2}); odd != 2 || even != 3 {
		t.Errorf("got %v and %v", odd, even)
	}
}
