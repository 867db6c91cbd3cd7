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

func (o *operator) nodeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "node",
		Short:   "Add a node, or drain one",
		Example: "  ideaproxy node add 10.0.0.5:6379:1 n4\n  ideaproxy node drain n0",
		Args:    noSubcommand,
		RunE: func(*cobra.Command, []string) error {
			return errors.New("want `ideaproxy node add HOST:PORT:WEIGHT NAME` or `ideaproxy node drain NAME`")
		},
	}
	cmd.AddCommand(o.addCommand(), o.drainCommand())
	return cmd
}

func (o *operator) addCommand() *cobra.Command {
	var options mover.AddOptions
	cmd := &cobra.Command{
		Use:   "add HOST:PORT:WEIGHT NAME",
		Short: "Add an empty node to the pool",
		Long: `Add an empty Redis to the pool, on every proxy. No key moves until a rebalance,
and in a grouped pool the node gets no new keys until then either.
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
				if n.NeedsRebalance {
					fmt.Fprintln(w, "The pool is grouped, so the node would get no keys until a rebalance.")
				}
				return
			}
			fmt.Fprintf(w, "Node %s is in the pool. No key has moved.\n", n.Name)
			if n.NeedsRebalance {
				fmt.Fprintln(w, "The pool is grouped, so the node gets no keys, not even new ones, until a rebalance.")
			}
			fmt.Fprintf(w, "List it under servers in every proxy's config:\t- %s:%d %s\n", n.Addr, n.Weight, n.Name)
			fmt.Fprintf(w, "To level the nodes now:\t%s\n", o.commandLine("rebalance"))
		},
	}.bind(cmd, o)
}

func (o *operator) drainCommand() *cobra.Command {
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
	}.bind(cmd, o)
}

func (o *operator) rebalanceCommand() *cobra.Command {
	var options mover.MoveOptions
	cmd := &cobra.Command{
		Use:   "rebalance",
		Short: "Level the nodes with the fewest moves",
		Long: `Move keys from the nodes that are over their share to those under it, while
clients carry on. It is safe to stop, and to run again.`,
		Example: "  ideaproxy rebalance --dry-run\n  ideaproxy rebalance --rate 20000",
	}
	moveFlags(cmd, &options, "leave keys over `N` bytes where they are")
	cmd.Flags().BoolVar(&options.Pinned, "pinned", false, "move keys that a command gathered, or that were moved by hand, too")
	return operation[mover.MoveReport]{
		call: func(ctx context.Context, _ []string) (mover.MoveReport, error) { return o.Rebalance(ctx, options) },
		show: func(w io.Writer, r mover.MoveReport, _ []string) {
			if options.DryRun {
				fmt.Fprintf(w, "Would move %s.\n", amount(r.Planned, r.Measure))
			} else {
				fmt.Fprintf(w, "Moved %s.\n", amount(r.Moved, "keys"))
			}
			if r.Pinned > 0 {
				fmt.Fprintf(w, "Passed over %s that commands had gathered or `move` had placed; --pinned moves those too.\n", amount(r.Pinned, "keys"))
			}
			showShares(w, r)
			showFindings(w, r.Findings)
		},
		verify: func(r mover.MoveReport) error { return requireAllNodes(r.Findings) },
	}.bind(cmd, o)
}

// moveFlags adds the flags that a rebalance and a drain share.
func moveFlags(cmd *cobra.Command, o *mover.MoveOptions, maxBytesUsage string) {
	flags := cmd.Flags()
	flags.BoolVar(&o.DryRun, "dry-run", false, "show the plan, and change nothing")
	flags.IntVar(&o.Rate, "rate", mover.DefaultRate, "move at most `N` keys a second")
	flags.Int64Var(&o.MaxBytes, "max-bytes", mover.DefaultMaxBytes, maxBytesUsage)
	consentFlags(cmd, &o.Consent)
}

// consentFlags adds the flags that let a move go on where it would otherwise refuse.
func consentFlags(cmd *cobra.Command, c *mover.Consent) {
	cmd.Flags().BoolVar(&c.Evict, "evict", false, "go on although a full node will EVICT keys to make room")
	cmd.Flags().BoolVar(&c.SplitTags, "split-tags", false, "part keys with the same text in braces, in a pool without that hash_tag")
}
