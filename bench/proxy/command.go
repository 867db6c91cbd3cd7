// Package proxy owns `bench proxy`, which measures the built proxy on real Redis servers,
// beside twemproxy and one Redis. It writes to no server but those it starts, or is given by --peer.
package proxy

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// Command returns `bench proxy`.
func Command() *cobra.Command {
	var c comparison
	var l lab
	var names, peers []string
	cmd := &cobra.Command{
		Use:   "proxy",
		Short: "Compare requests a second, latency, CPU and memory with twemproxy and one Redis",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return l.run(cmd.Context(), cmd.OutOrStdout(), c.run) },
	}
	cmd.PersistentFlags().IntVar(&l.threads, "threads", 0, "ideaproxy's event loops (default: its own choice)")
	cmd.Flags().IntVar(&c.nodes, "nodes", 4, "Redis nodes of each proxy")
	cmd.Flags().StringArrayVar(&c.settings, "set", nil, "add the `LINE` to ideaproxy's pool, as in 'cache_keys: 500000'")
	cmd.Flags().IntVar(&c.rounds, "rounds", 5, "runs of each work on each contender")
	cmd.Flags().Float64Var(&c.scale, "scale", 1, "multiply the requests of each run")
	cmd.Flags().StringSliceVar(&names, "work", nil, "run only these: "+strings.Join(workNames(), ", "))
	cmd.Flags().StringArrayVar(&peers, "peer", nil, "also measure the running proxy `NAME=HOST:PORT`; its keys are overwritten")
	cmd.Flags().StringVar(&l.baseline, "baseline", "", "also measure another build of ideaproxy, the `PROGRAM`, with the same settings")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if c.nodes < 1 || c.nodes > 1000 || c.rounds < 1 || !(c.scale > 0 && c.scale <= 1000) {
			return errors.New("--nodes must be 1 to 1000, --rounds 1 or more, and --scale over 0 and at most 1000")
		}
		for _, name := range names {
			if !slices.Contains(workNames(), name) {
				return fmt.Errorf("--work %q: want one of %s", name, strings.Join(workNames(), ", "))
			}
		}
		c.works = slices.DeleteFunc(slices.Clone(works), func(w work) bool { return len(names) > 0 && !slices.Contains(names, w.name) })
		for _, peer := range peers {
			name, addr, ok := strings.Cut(peer, "=")
			if !ok || !strings.Contains(addr, ":") {
				return fmt.Errorf("--peer %q: want NAME=HOST:PORT", peer)
			}
			c.peers = append(c.peers, &contender{name: name, addr: addr})
		}
		return nil
	}

	for _, sub := range []struct {
		use, short  string
		nodes, keys int
		measure     func(l *lab, c *contender, keys int) error
		settings    []string // lines for the pool's config
	}{
		{"size", "Fill a pool, and report its gap, CPU a request, memory a key and time to rebuild", 16, 1_000_000, measureSize, []string{"sweep_interval: 0"}},
		{"move", "Report the speed of an adoption, a drain and a gather, and the latency of other keys",
			4, 1_000_000, measureMoves, []string{"adopt_from: ketama", "hash: md5", "sweep_interval: 0"}},
		{"groups", "Fill a grouped pool in steps, and report its gap, what a rebalance moves, and its memory", 16, 20_000_000, measureGroups, []string{groupedSetting, "sweep_interval: 0"}},
		{"regroup", "Report the speed of a regroup, and the latency of reads meanwhile", 4, 1_000_000, measureRegroup, []string{"sweep_interval: 0"}},
		{"expiry", "Write keys that live for a second, and report memory as it goes", 4, 10_000_000, measureExpiry, []string{"sweep_interval: 2s"}},
		{"idle", "Report the memory of idle clients, and after a burst; --keys is the number of clients", 4, 10_000, measureIdle, nil},
		{"bounds", "Report peak memory under clients and nodes that do not read; --keys is the 1 MB values that each asks for", 4, 1500, measureBounds, nil},
	} {
		child := &cobra.Command{Use: sub.use, Short: sub.short, Args: cobra.NoArgs}
		child.Flags().IntVar(&sub.nodes, "nodes", sub.nodes, "Redis nodes")
		child.Flags().IntVar(&sub.keys, "keys", sub.keys, "keys")
		child.RunE = func(cmd *cobra.Command, _ []string) error {
			if sub.nodes < 2 || sub.nodes > 1000 || sub.keys < 100 {
				return errors.New("--nodes must be 2 to 1000, and --keys 100 or more")
			}
			return l.run(cmd.Context(), cmd.OutOrStdout(), func(l *lab) error {
				c, err := l.proxy("ideaproxy", sub.nodes, sub.settings...)
				if err != nil {
					return err
				}
				return sub.measure(l, c, sub.keys)
			})
		}
		cmd.AddCommand(child)
	}
	cmd.AddCommand(faultsCommand(&l))
	return cmd
}
