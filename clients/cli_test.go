//go:build clients

package clients

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

func (p pool) cli(t *testing.T, input string, args ...string) string {
	t.Helper()
	return run(t, input, "redis-cli", append([]string{"-h", p.host, "-p", p.port}, args...)...)
}

func filledKeys() (keys []string) {
	for i := range filled {
		keys = append(keys, proxytest.Key(i))
	}
	slices.Sort(keys)
	return keys
}

func TestRedisCLI(t *testing.T) {
	p := startPool(t)

	t.Run("scan", func(t *testing.T) {
		keys := strings.Fields(p.cli(t, "", "--scan"))
		slices.Sort(keys)
		equal(t, slices.Compact(keys), filledKeys())
		equal(t, p.cli(t, "", "--scan", "--pattern", "*:399"), "key:399\n")
	})
	t.Run("bigkeys", func(t *testing.T) {
		contains(t, p.cli(t, "", "--bigkeys"), fmt.Sprintf("Sampled %d keys", filled))
	})
	t.Run("transaction", func(t *testing.T) {
		a, b := p.apart()
		out := p.cli(t, fmt.Sprintf("MULTI\nGET %s\nGET %s\nEXEC\n", a, b))
		equal(t, strings.Fields(out), []string{"OK", "QUEUED", "QUEUED", a, b})
	})
	t.Run("RESP3", func(t *testing.T) {
		equal(t, p.cli(t, "", "HSET", "hash", "f", "v"), "1\n")
		equal(t, p.cli(t, "", "-3", "--no-raw", "HGETALL", "hash"), "1# \"f\" => \"v\"\n")
	})
	t.Run("pipe", func(t *testing.T) {
		const end = filled + 20_000
		var input strings.Builder
		for i := filled; i < end; i++ {
			key := proxytest.Bulk(proxytest.Key(i))
			input.WriteString("*3\r\n" + proxytest.Bulk("SET") + key + key)
		}
		contains(t, p.cli(t, input.String(), "--pipe"), fmt.Sprintf("errors: 0, replies: %d\n", end-filled))
		p.Verify(0, end)
	})
	p.checkDirectory(t)
}
