package demo

import (
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/twem"
)

// countKeys asks the nodes themselves, not the proxy.
func countKeys(ctx context.Context, nodes []config.Server) ([]int64, error) {
	counts := make([]int64, len(nodes))
	for i, n := range nodes {
		client := redis.NewClient(&redis.Options{Addr: n.Addr, Protocol: 2})
		count, err := client.DBSize(ctx).Result()
		client.Close()
		if err != nil {
			return nil, fmt.Errorf("node %s: %w", n.Name, err)
		}
		counts[i] = count
	}
	return counts, nil
}

// countOnRing places the same keys on the same nodes as twemproxy would.
func countOnRing(nodes []config.Server, keys int) []int64 {
	servers := make([]twem.Server, len(nodes))
	for i, n := range nodes {
		servers[i] = twem.Server{Name: n.Name, Weight: n.Weight}
	}
	ring, counts := twem.NewKetama(servers), make([]int64, len(nodes))
	for i := range keys {
		counts[ring.Locate([]byte(key(i)))]++
	}
	return counts
}

// gap is how far the fullest node is over the mean, in whole keys.
func gap(counts []int64) int64 {
	var total int64
	for _, n := range counts {
		total += n
	}
	return slices.Max(counts) - int64(math.Round(float64(total)/float64(len(counts))))
}

func printTable(out io.Writer, nodes []config.Server, placed, ring []int64) error {
	const row = "  %-4s  %-15s  %9s  %9s\n"
	fmt.Fprintf(out, row, "node", "address", "ideaproxy", "ketama")
	for i, n := range nodes {
		fmt.Fprintf(out, row, n.Name, n.Addr, commas(placed[i]), commas(ring[i]))
	}
	fmt.Fprintf(out, row, "gap", "", commas(gap(placed)), commas(gap(ring)))
	_, err := fmt.Fprint(out, `
ideaproxy: each node's own DBSIZE.
ketama:    what twemproxy's ring would give it of the same keys.
gap:       how many keys the fullest node holds above the mean.
`)
	return err
}

func commas(n int64) string {
	s := strconv.FormatInt(n, 10)
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}
