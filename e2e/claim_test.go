package e2e

import (
	"math"
	"os"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

func TestRacingProxiesAgreeAndStayLevel(t *testing.T) {
	const pipeline = 100
	raced, total := 100_000, 400_000
	if os.Getenv(soakEnv) == "" {
		raced, total = raced/5, total/5
	}
	f := newFleet(t, 8, 0)
	proxies := f.startGossiping(func(*spec) {})
	clients := make([]client, len(proxies))
	for i, p := range proxies {
		clients[i].addr = p.addr
		defer clients[i].close()
	}
	// setNX has proxy i offer its number for some keys, and returns those it won.
	setNX := func(i int, keys []string) (won []string) {
		commands := make([][]string, len(keys))
		for k, key := range keys {
			commands[k] = []string{"SETNX", key, strconv.Itoa(i)}
		}
		replies, err := clients[i].do(commands...)
		if err != nil {
			t.Error(err)
		}
		for k, reply := range replies {
			if reply == replyInt(1) {
				won = append(won, keys[k])
			} else if reply != replyInt(0) {
				t.Errorf("SETNX %s: %q", keys[k], reply)
			}
		}
		return won
	}
	keys := make([]string, total)
	for k := range keys {
		keys[k] = proxytest.Key(k)
	}

	// In step, or one proxy would pull ahead and there would be no race.
	won := make([][]string, len(proxies))
	var running sync.WaitGroup
	for batch := range slices.Chunk(keys[:raced], pipeline) {
		for i := range proxies {
			running.Go(func() { won[i] = append(won[i], setNX(i, batch)...) })
		}
		if running.Wait(); t.Failed() {
			return
		}
	}
	if winners := slices.Sorted(slices.Values(slices.Concat(won...))); !slices.Equal(winners, slices.Sorted(slices.Values(keys[:raced]))) {
		t.Fatalf("%d wins on %d of %d keys, want one each", len(winners), len(slices.Compact(winners)), raced)
	}
	for i := range proxies {
		for k, reply := range proxies[(i+1)%len(proxies)].insist(each("GET", won[i])) {
			if reply != proxytest.Bulk(strconv.Itoa(i)) {
				t.Fatalf("p%d won %s, which holds %q", i, won[i][k], reply)
			}
		}
	}

	rest := keys[raced:]
	for i := range proxies {
		running.Go(func() {
			for batch := range slices.Chunk(rest[i*len(rest)/3:(i+1)*len(rest)/3], pipeline) {
				if n := len(setNX(i, batch)); n != len(batch) {
					t.Errorf("p%d won %d of %d keys that only it wrote", i, n, len(batch))
					return
				}
			}
		})
	}
	running.Wait()
	counts := f.Counts()
	gap := float64(slices.Max(counts)) - float64(sum(counts))/float64(len(counts))
	t.Logf("wins %d, %d and %d; gap %.1f after %d keys: %v", len(won[0]), len(won[1]), len(won[2]), gap, total, counts)
	maxGap := 10.0
	if proxytest.Grouped() { // its keys arrive at random, so allow four standard deviations
		maxGap = 4 * math.Sqrt(float64(total)/float64(len(counts)))
	}
	if sum(counts) != int64(total) || gap > maxGap {
		t.Errorf("%d keys with a gap of %.1f, want %d with at most %.0f", sum(counts), gap, total, maxGap)
	}
}
