package demo

import (
	"context"
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/placer"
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

// column is a count of keys for each node.
type column struct {
	title, meaning string
	counts         []int64
}

func printTable(out io.Writer, nodes []config.Server, columns ...column) error {
	width := 0
	for _, c := range columns {
		width = max(width, len(c.title))
	}
	row := func(name, addr string, cell func(column) string) {
		fmt.Fprintf(out, "  %-4s  %-15s", name, addr)
		for _, c := range columns {
			fmt.Fprintf(out, "  %*s", width, cell(c))
		}
		fmt.Fprintln(out)
	}
	row("node", "address", func(c column) string { return c.title })
	for i, n := range nodes {
		row(n.Name, n.Addr, func(c column) string { return commas(c.counts[i]) })
	}
	row("gap", "", func(c column) string { return commas(gap(c.counts)) })
	fmt.Fprintln(out)
	for _, c := range columns {
		fmt.Fprintf(out, "%-*s %s\n", width+1, c.title+":", c.meaning)
	}
	_, err := fmt.Fprintf(out, "%-*s %s\n", width+1, "gap:", "how many keys the fullest node holds above the mean.")
	return err
}

func commas(n int64) string {
	s := strconv.FormatInt(n, 10)
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

// printHints says what to try, in commands that can be pasted.
func (s *deployment) printHints(out io.Writer, o Options) error {
	_, port, _ := net.SplitHostPort(s.proxy.Addr().String())
	flags := ""
	if s.adminAddr != admin.DefaultAddr {
		flags = " --admin-addr " + s.adminAddr
	}
	curl := "curl"
	if o.PlacerToken != "" {
		curl += ` -H "Authorization: Bearer $` + placer.TokenVariable + `"`
	}
	_, err := fmt.Fprintf(out, `
The proxy is on %[1]s, and its dashboard on http://%[9]s/
In another terminal, try:

  redis-cli -p %[2]s get %[3]s
  redis-benchmark -p %[2]s -t get,incr,lpush -q
  %[4]s status%[5]s
  %[4]s locate %[3]s%[5]s
  %[4]s node drain %[6]s%[5]s

A VM placer is on %[7]s. Give it a host, and ask where a VM goes:

  %[8]s -X PUT http://%[7]s/v1/hosts/h1 -d '{"capacity":{"cpu":64,"ram":256}}'
  %[8]s -X PUT http://%[7]s/v1/vms/vm1 -d '{"resources":{"cpu":4,"ram":16}}'

Ctrl-C stops it all and leaves nothing behind.
`, s.proxy.Addr(), port, key(o.Keys/2), os.Args[0], flags, s.nodes[0].Name, s.placerAddr, curl, s.adminAddr)
	return err
}
