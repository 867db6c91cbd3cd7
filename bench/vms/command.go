// Package vms owns `bench vms`, which measures the placer on a trace of VM requests,
// beside other rules. It talks to no placer or Redis but those it starts.
package vms

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"
)

var allParts = []string{"balance", "speed", "kill"}

type options struct {
	parts               []string
	program             string
	clients, placements int
	largeFleet, kills   int
	seed                uint64
}

// Command returns `bench vms`.
func Command() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "vms HOSTS.csv VMS.csv...",
		Short: "Measure the VM placer beside random fit, two choices, a full scan and best fit",
		Long: `Place each file's VMs on the hosts through real placers and a real Redis.

HOSTS.csv has the columns CPU1, RAM1, CPU2 and RAM2: two NUMA nodes, which are
added up. VMS.csv has flavor_vcpus, flavor_ram, strategy and group. It needs
redis-server, and builds ideaproxy unless --ideaproxy names one.`,
		Example: "  go run ./bench vms hosts.csv vms-1.csv vms-3.csv\n  go run ./bench vms --only speed hosts.csv",
		PreRunE: func(_ *cobra.Command, args []string) error { return o.validate(args) },
		RunE:    func(cmd *cobra.Command, args []string) error { return run(cmd.Context(), cmd.OutOrStdout(), o, args) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringSliceVar(&o.parts, "only", allParts, "the `PARTS` to run")
	flags.StringVar(&o.program, "ideaproxy", "", "the `PATH` of the program to measure")
	flags.IntVar(&o.clients, "clients", 64, "keep `N` requests in flight for speed and kill")
	flags.IntVar(&o.placements, "placements", 50_000, "place `N` small VMs in each run of speed and kill")
	flags.IntVar(&o.largeFleet, "large-fleet", 100_000, "measure speed at `N` hosts too")
	flags.IntVar(&o.kills, "kills", 20, "kill a placer `N` times")
	flags.Uint64Var(&o.seed, "seed", 1, "the `SEED` of the random rules")
	return cmd
}

func (o options) validate(args []string) error {
	for _, part := range o.parts {
		if !slices.Contains(allParts, part) {
			return fmt.Errorf("--only %q: want some of %v", part, allParts)
		}
	}
	switch {
	case len(args) == 0 || len(args) == 1 && slices.Contains(o.parts, "balance"):
		return errors.New("give the hosts and the VMs, as in `go run ./bench vms hosts.csv vms-1.csv`")
	case o.clients < 1 || o.clients > 1000:
		return errors.New("--clients: want 1 to 1000")
	case o.placements < 1 || o.placements > maxRows || o.largeFleet < 1 || o.largeFleet > maxRows:
		return fmt.Errorf("--placements and --large-fleet: want 1 to %d", maxRows)
	case o.kills < 1 || o.kills > 1000:
		return errors.New("--kills: want 1 to 1000")
	}
	return nil
}

func run(ctx context.Context, out io.Writer, o options, args []string) error {
	hosts, err := readHosts(args[0])
	if err != nil {
		return err
	}
	traces := make([][]vm, len(args)-1)
	for i, path := range args[1:] {
		if traces[i], err = readVMs(path); err != nil {
			return err
		}
	}
	if o.program == "" {
		dir, err := os.MkdirTemp("", "bench-vms-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		o.program = filepath.Join(dir, "ideaproxy")
		build := exec.CommandContext(ctx, "go", "build", "-o", o.program, "github.com/ideaproxy/ideaproxy/cmd/ideaproxy")
		if output, err := build.CombinedOutput(); err != nil {
			return fmt.Errorf("build ideaproxy (run this in its clone, or give --ideaproxy): %w: %s", err, output)
		}
	}
	for i, trace := range traces {
		if err == nil && slices.Contains(o.parts, "balance") {
			err = balance(ctx, out, o, args[1+i], hosts, trace)
		}
	}
	if err == nil && slices.Contains(o.parts, "speed") {
		err = speed(ctx, out, o, hosts)
	}
	if err == nil && slices.Contains(o.parts, "kill") {
		err = kill(ctx, out, o, hosts)
	}
	return err
}
