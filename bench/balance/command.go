// Package balance owns `bench balance`, which measures how level IDEA and its rivals
// keep a pool, and what each costs. It is a simulation, and touches no network or Redis.
package balance

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"
)

const (
	maxNodes   = 100_000
	maxKeys    = 100_000_000
	maxRouters = 32
	maxChurn   = 100
)

type options struct {
	nodes, keys, routers []int
	schemes              []string
	sizes, trace         string
	mixed, herd          bool
	churn, news          int
	seed                 uint64
	format, plot         string
}

// Command returns the balance subcommand.
func Command() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "balance",
		Short: "Compare IDEA's balance with hash rings and other rivals",
		Example: `  bench balance --nodes 16 --keys 1000000
  bench balance --keys 1000,100000,10000000 --plot gap.svg
  bench balance --trace keys.txt --format csv`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return o.run(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	f := cmd.Flags()
	f.IntSliceVar(&o.nodes, "nodes", []int{16}, "nodes, 2 to 100000; a list sweeps")
	f.IntSliceVar(&o.keys, "keys", []int{1_000_000}, "keys, 1 to 100000000; a list sweeps")
	f.IntSliceVar(&o.routers, "routers", []int{1}, "routers that place keys in turn, 1 to 32; a list sweeps")
	f.IntVar(&o.news, "news", 10_000, "keys between two refreshes of the routers' loads")
	f.BoolVar(&o.herd, "herd", false, "let each router count its own keys once, not once for each router")
	f.StringVar(&o.sizes, "sizes", "unit", "key sizes, of mean 1: unit, uniform or heavy")
	f.BoolVar(&o.mixed, "mixed", false, "give the nodes the weights 1, 2 and 4 in turn")
	f.IntVar(&o.churn, "churn", 0, "times to delete a random half of the keys and insert them again, up to 100")
	f.StringVar(&o.trace, "trace", "", "`file` of your own keys: KEY or KEY SIZE on each line")
	f.StringSliceVar(&o.schemes, "schemes", schemeNames(), "rows to measure")
	f.Uint64Var(&o.seed, "seed", 1, "decides the names of keys and nodes, the sizes and the churn")
	f.StringVar(&o.format, "format", "table", "table, csv or json")
	f.StringVar(&o.plot, "plot", "", "SVG `file` for the gap against the one swept flag")
	cmd.MarkFlagsMutuallyExclusive("trace", "keys")
	cmd.MarkFlagsMutuallyExclusive("trace", "sizes")
	return cmd
}

func (o *options) check() error {
	for _, list := range []*[]int{&o.nodes, &o.keys, &o.routers} {
		*list = slices.Compact(slices.Sorted(slices.Values(*list)))
	}
	switch {
	case sizeDistributions[o.sizes] == nil:
		return fmt.Errorf("--sizes %q: want unit, uniform or heavy", o.sizes)
	case formats[o.format] == nil:
		return fmt.Errorf("--format %q: want table, csv or json", o.format)
	case len(o.schemes) == 0:
		return errors.New("--schemes: want at least one")
	case o.plot != "" && filepath.Ext(o.plot) != ".svg":
		return fmt.Errorf("--plot %q: want a name that ends in .svg", o.plot)
	case o.plot != "" && len(o.swept()) != 1:
		return errors.New("--plot: give a list to exactly one of --nodes, --keys and --routers")
	}
	return errors.Join(
		within("nodes", 2, maxNodes, o.nodes...),
		within("keys", 1, maxKeys, o.keys...),
		within("routers", 1, maxRouters, o.routers...),
		within("news", 1, maxKeys, o.news),
		within("churn", 0, maxChurn, o.churn),
	)
}

func within(flag string, low, high int, values ...int) error {
	for _, v := range values {
		if v < low || v > high {
			return fmt.Errorf("--%s %d: want %d to %d", flag, v, low, high)
		}
	}
	return nil
}

func (o *options) swept() (flags []string) {
	for flag, values := range map[string][]int{"nodes": o.nodes, "keys": o.keys, "routers": o.routers} {
		if len(values) > 1 {
			flags = append(flags, flag)
		}
	}
	return flags
}

func (o *options) run(ctx context.Context, stdout, stderr io.Writer) error {
	if err := o.check(); err != nil {
		return err
	}
	chosen, err := schemesNamed(o.schemes)
	if err != nil {
		return err
	}
	settings, err := o.settings()
	if err != nil {
		return err
	}
	results, err := sweep(ctx, chosen, settings, stderr)
	if err != nil {
		return err
	}
	if err := formats[o.format](stdout, results); err != nil || o.plot == "" {
		return err
	}
	return savePlot(o.plot, results, o.title(results[0]), o.swept()[0])
}

func (o *options) works() (works []work, err error) {
	if o.trace == "" {
		for _, keys := range o.keys {
			works = append(works, syntheticWork(keys, o.sizes, o.seed))
		}
		return works, nil
	}
	file, err := os.Open(o.trace)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	w, err := readTrace(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", o.trace, err)
	}
	return []work{w}, nil
}

func (o *options) settings() (settings []setting, err error) {
	works, err := o.works()
	for _, n := range o.nodes {
		nodes := makeNodes(n+1, o.mixed, o.seed)
		for _, w := range works {
			for _, routers := range o.routers {
				settings = append(settings, setting{
					work: w, nodes: nodes[:n], spare: nodes[n],
					routers: routers, news: o.news, herd: o.herd, churn: o.churn, seed: o.seed,
				})
			}
		}
	}
	return settings, err
}

// title names what the points of a plot share.
func (o *options) title(r result) string {
	var parts []string
	for _, flag := range []string{"nodes", "keys", "routers"} {
		if n := axes[flag](r); flag != o.swept()[0] && n > 1 {
			parts = append(parts, withCommas(n)+" "+flag)
		}
	}
	if slices.Max(o.routers) > 1 {
		parts = append(parts, "news every "+withCommas(o.news)+" keys")
	}
	if o.sizes != "unit" {
		parts = append(parts, o.sizes+" sizes")
	}
	return strings.Join(parts, ", ")
}

func sweep(ctx context.Context, chosen []scheme, settings []setting, stderr io.Writer) (results []result, err error) {
	var total int64
	for _, s := range settings {
		total += int64(len(chosen)) * int64(s.passes()) * int64(s.work.keys)
	}
	file, ok := stderr.(*os.File)
	bar := progressbar.NewOptions64(total, progressbar.OptionSetWriter(stderr), progressbar.OptionClearOnFinish(),
		progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetVisibility(ok && term.IsTerminal(int(file.Fd()))))
	progress := func(keys int) { _ = bar.Add(keys) } // a broken bar spoils no result

	for _, s := range settings {
		for _, sch := range chosen {
			if why := sch.skipReason(s); why != "" {
				_ = bar.Clear()
				fmt.Fprintf(stderr, "skipping %s at %d nodes and %d keys: %s\n", sch.name, len(s.nodes), s.work.keys, why)
				progress(s.passes() * s.work.keys)
				continue
			}
			bar.Describe(fmt.Sprintf("%-14s", sch.name))
			r, err := measure(ctx, sch, s, progress)
			if err != nil {
				return nil, err
			}
			results = append(results, r)
		}
	}
	if len(results) == 0 {
		return nil, errors.New("every scheme was skipped")
	}
	return results, nil
}
