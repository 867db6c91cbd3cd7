// Package proxy measures the built proxy on real Redis servers, beside twemproxy and one Redis.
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
	var threads int
	var baseline string
	var names, peers []string
	cmd := &cobra.Command{
		Use:   "proxy",
		Short: "Compare requests a second, latency, CPU and memory with twemproxy and one Redis",
		Args:  cobra.NoArgs,
	}
	// run gives a measurement its processes, and ends them after it.
	run := func(measure func(*lab) error) func(*cobra.Command, []string) error {
		return func(cmd *cobra.Command, _ []string) error {
			l, err := newLab(cmd.Context(), cmd.OutOrStdout(), threads)
			if err != nil {
				return err
			}
			defer l.close()
			l.baseline = baseline
			return measure(l)
		}
	}
	cmd.PersistentFlags().IntVar(&threads, "threads", 0, "ideaproxy's event loops (default: its own choice)")
	cmd.Flags().IntVar(&c.nodes, "nodes", 4, "Redis nodes of each proxy")
	cmd.Flags().StringArrayVar(&c.settings, "set", nil, "add the `LINE` to ideaproxy's pool, as in 'unit_bits: 16'")
	cmd.Flags().IntVar(&c.rounds, "rounds", 5, "runs of each work on each contender")
	cmd.Flags().Float64Var(&c.scale, "scale", 1, "multiply the requests of each run")
	cmd.Flags().StringSliceVar(&names, "work", nil, "run only these: "+strings.Join(workNames(), ", "))
	cmd.Flags().StringArrayVar(&peers, "peer", nil, "also measure the running proxy `NAME=HOST:PORT`; its keys are overwritten")
	cmd.Flags().StringVar(&baseline, "baseline", "", "also measure another build of ideaproxy, the `PROGRAM`, with the same settings")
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
	cmd.RunE = run(c.run)

	var nodes, keys int
	for _, sub := range []struct {
		use, short  string
		nodes, keys int
		measure     func(l *lab, nodes, keys int) error
	}{
		{"size", "Fill a pool, and report its gap, CPU a request, memory a key and time to rebuild", 16, 1_000_000, measureSize},
		{"move", "Report the speed of an adoption, a drain and a gather, and the latency of other keys", 4, 1_000_000, measureMoves},
		{"expiry", "Write keys that live for a second, and report memory as it goes", 4, 10_000_000, measureExpiry},
		{"idle", "Report the memory of idle clients, and after a burst; --keys is the number of clients", 4, 10_000, measureIdle},
		{"bounds", "Report peak memory under clients and nodes that do not read; --keys is the 1 MB values that each asks for", 4, 1500, measureBounds},
	} {
		child := &cobra.Command{Use: sub.use, Short: sub.short, Args: cobra.NoArgs}
		child.Flags().Int("nodes", sub.nodes, "Redis nodes")
		child.Flags().Int("keys", sub.keys, "keys")
		child.PreRunE = func(cmd *cobra.Command, _ []string) error {
			nodes, _ = cmd.Flags().GetInt("nodes")
			if keys, _ = cmd.Flags().GetInt("keys"); nodes < 2 || nodes > 1000 || keys < 100 {
				return errors.New("--nodes must be 2 to 1000, and --keys 100 or more")
			}
			return nil
		}
		child.RunE = run(func(l *lab) error { return sub.measure(l, nodes, keys) })
		cmd.AddCommand(child)
	}
	return cmd
}
