package proxy

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
)

type work struct {
	name     string
	command  string
	pipeline int
	requests int
	keys     int     // how many keys the requests are drawn from
	stored   dataset // written first
	cold     bool    // ideaproxy is restarted before each run
}

type dataset struct {
	prefix      string
	count, size int
}

const (
	hugeKeyspace = 2_000_000_000 // a run hardly ever draws a key twice
	// thisRun stands for a word that differs in every run. redis-benchmark seeds
	// its keys with the time XOR its process id, which two runs can share.
	thisRun = "__run__"
)

var (
	few     = dataset{"key", 100_000, 64}
	million = dataset{"key", 1_000_000, 64}
)

var works = []work{
	{"get-16", "GET key:__rand_int__", 16, 1_000_000, few.count, few, false},
	{"set-16", "SET key:__rand_int__ " + value, 16, 1_000_000, few.count, few, false},
	{"get-1", "GET key:__rand_int__", 1, 200_000, few.count, few, false},
	{"mget-100", "MGET" + strings.Repeat(" key:__rand_int__", 100), 1, 20_000, few.count, few, false},
	{"get-100KB", "GET large:__rand_int__", 1, 20_000, 500, dataset{"large", 500, 100_000}, false},
	{"absent-16", "GET absent:__rand_int__", 16, 500_000, hugeKeyspace, few, false},
	{"new-16", "SET " + thisRun + ":__rand_int__ " + value, 16, 400_000, hugeKeyspace, few, false},
	{"new-1", "SET " + thisRun + ":__rand_int__ " + value, 1, 100_000, hugeKeyspace, few, false},
	{"cold-16", "GET key:__rand_int__", 16, 200_000, million.count, million, true},
	{"restart-16", "GET key:__rand_int__", 16, 1_000_000, million.count, million, true},
}

func workNames() (names []string) {
	for _, w := range works {
		names = append(names, w.name)
	}
	return names
}

type comparison struct {
	nodes    int
	settings []string // of ideaproxy
	rounds   int
	scale    float64
	works    []work
	peers    []*contender
}

// contenders gives each proxy nodes of its own. twemproxy comes first: the ratios are to it.
// ideaproxy takes part as both kinds of pool, unless the settings choose one.
func (c *comparison) contenders(l *lab) ([]*contender, error) {
	single, err := l.servers(1)
	if err != nil {
		return nil, err
	}
	twemproxy, err := l.proxy(twemproxyName, c.nodes)
	if err != nil {
		return nil, fmt.Errorf("%w (Debian and Homebrew call it nutcracker)", err)
	}
	ours, err := l.proxy("ideaproxy", c.nodes, c.settings...)
	if err != nil {
		return nil, err
	}
	all := []*contender{twemproxy, ours}
	if !slices.ContainsFunc(c.settings, func(line string) bool { return strings.HasPrefix(line, "unit_bits") }) {
		grouped, err := l.proxy(groupedName, c.nodes, append(slices.Clone(c.settings), groupedSetting)...)
		if err != nil {
			return nil, err
		}
		all = append(all, grouped)
	}
	all = slices.Concat(all, []*contender{{name: "one Redis", addr: single[0], nodes: single}}, c.peers)
	if l.baseline == "" {
		return all, nil
	}
	baseline, err := l.proxy(baselineName, c.nodes, c.settings...)
	return append(all, baseline), err
}

func (c *comparison) run(l *lab) error {
	table := tabwriter.NewWriter(l.out, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "work\tthrough\trequests/s\tratio\tp50 ms\tp99 ms\tproxy CPU µs\tdirectory CPU µs\tnodes CPU µs\tpeak MB\t")
	for _, w := range c.works {
		fmt.Fprintf(os.Stderr, "%s\n", w.name)
		w.requests = max(int(float64(w.requests)*c.scale), 50*w.pipeline)
		contenders, err := c.contenders(l)
		if err != nil {
			return err
		}
		runs, err := c.measure(l, w, contenders)
		l.stopAll() // so that no work meets the keys of another
		if err != nil {
			return err
		}
		for i, contender := range contenders {
			of := func(field func(r, twemproxy result) float64) float64 {
				var values []float64
				for round, r := range runs[i] {
					values = append(values, field(r, runs[0][round]))
				}
				return median(values)
			}
			fmt.Fprintf(table, "%s\t%s\t%.0f\t%.2f\t%.2f\t%.2f\t%s\t%s\t%s\t%s\t\n", w.name, contender.name,
				of(func(r, _ result) float64 { return r.rate }), of(func(r, base result) float64 { return r.rate / base.rate }),
				of(func(r, _ result) float64 { return r.p50 }), of(func(r, _ result) float64 { return r.p99 }),
				figure("%.2f", of(func(r, _ result) float64 { return r.cpu })),
				figure("%.2f", of(func(r, _ result) float64 { return r.directoryCPU })),
				figure("%.2f", of(func(r, _ result) float64 { return r.nodesCPU })),
				figure("%.0f", of(func(r, _ result) float64 { return r.peak / 1e6 })))
		}
	}
	return table.Flush()
}

// measure takes the contenders in turns, so that a noisy spell falls on all of them.
func (c *comparison) measure(l *lab, w work, contenders []*contender) ([][]result, error) {
	for _, contender := range contenders {
		if err := l.fill(contender, w.stored.prefix, w.stored.count, strings.Repeat("x", w.stored.size)); err != nil {
			return nil, fmt.Errorf("filling %s: %w", contender.name, err)
		}
	}
	runs := make([][]result, len(contenders))
	for range c.rounds {
		for i, contender := range contenders {
			if w.cold && contender.directory != "" {
				if err := l.restart(contender); err != nil {
					return nil, err
				}
			}
			r, err := l.benchmark(contender, w)
			if err != nil {
				return nil, err
			}
			runs[i] = append(runs[i], r)
		}
	}
	return runs, nil
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}
