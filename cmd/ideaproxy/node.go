package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/mover"
)

func nodeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "node",
		Short:   "Add a node, or drain one",
		Example: "  ideaproxy node add 10.0.0.5:6379:1 n4\n  ideaproxy node drain n0",
		Args:    noSubcommand,
		RunE: func(*cobra.Command, []string) error {
			return errors.New("want `ideaproxy node add HOST:PORT:WEIGHT NAME` or `ideaproxy node drain NAME`")
		},
	}
	cmd.AddCommand(addCommand(), drainCommand())
	return cmd
}

func addCommand() *cobra.Command {
	var o operator
	var options mover.AddOptions
	cmd := &cobra.Command{
		Use:   "add HOST:PORT:WEIGHT NAME",
		Short: "Add an empty node to the pool",
		Long: `Add an empty Redis to the pool, on every proxy. No key moves until a rebalance.
For a node that is in the pool already, set its weight and call off its drain.`,
		Example: "  ideaproxy node add 10.0.0.5:6379:1 n4\n  ideaproxy node add /run/redis/n5.sock:2 n5 --dry-run",
	}
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "check the node, and change nothing")
	cmd.Flags().BoolVar(&options.Force, "force", false, "let a node's address change, when its data has moved there")
	return operation[admin.Node]{
		call: func(ctx context.Context, args []string) (admin.Node, error) {
			return o.Add(ctx, args[0]+" "+args[1], options)
		},
		show: func(w io.Writer, n admin.Node, _ []string) {
			for _, caveat := range n.Caveats {
				fmt.Fprintln(w, caveat)
			}
			if options.DryRun {
				fmt.Fprintf(w, "Would add %s at %s, with weight %d.\n", n.Name, n.Addr, n.Weight)
				return
			}
			fmt.Fprintf(w, "Node %s is in the pool. No key has moved.\n", n.Name)
			fmt.Fprintf(w, "List it under servers in every proxy's config:\t- %s:%d %s\n", n.Addr, n.Weight, n.Name)
			fmt.Fprintf(w, "To level the nodes now:\t%s\n", o.suggest("rebalance"))
		},
	}.bind(cmd, &o)
}

func drainCommand() *cobra.Command {
	var o operator
	var options mover.MoveOptions
	cmd := &cobra.Command{
		Use:   "drain NAME",
		Short: "Move a node's keys to the others, and retire it",
		Long: `Move a node's keys to the other nodes while clients carry on, and retire it.
If the drain is stopped, the node takes no new keys: run it again to finish,
or call it off with node add.`,
		Example:           "  ideaproxy node drain n0 --dry-run\n  ideaproxy node drain n0 --rate 20000",
		ValidArgsFunction: o.completeNode(0),
	}
	moveFlags(cmd, &options, "warn of keys over `N` bytes")
	cmd.Flags().BoolVar(&options.Force, "force", false, "LOSE the node's keys: retire it without moving them")
	return operation[mover.MoveReport]{
		call: func(ctx context.Context, args []string) (mover.MoveReport, error) {
			return o.Drain(ctx, args[0], options)
		},
		show: func(w io.Writer, r mover.MoveReport, args []string) {
			switch name := args[0]; {
			case options.DryRun && options.Force:
				fmt.Fprintf(w, "Would retire %s, and lose any keys it holds.\n", name)
			case options.DryRun:
				fmt.Fprintf(w, "Would move %s off %s, and retire it.\n", amount(r.Planned, r.Measure), name)
			case options.Force:
				fmt.Fprintf(w, "Node %s is retired, and any keys it held are lost. Remove it from every proxy's config.\n", name)
			default:
				fmt.Fprintf(w, "Moved %s. Node %s is retired: remove it from every proxy's config.\n", amount(r.Moved, "keys"), name)
			}
			showShares(w, r)
			showFindings(w, r.Findings)
		},
	}.bind(cmd, &o)
}
