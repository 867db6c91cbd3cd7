package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/mover"
)

func rebalanceCommand() *cobra.Command {
	var o operator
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
		judge: func(r mover.MoveReport) error { return everyNodeTookPart(r.Findings) },
	}.bind(cmd, &o)
}

// moveFlags adds the flags that a rebalance and a drain share.
func moveFlags(cmd *cobra.Command, o *mover.MoveOptions, maxBytesUsage string) {
	flags := cmd.Flags()
	flags.BoolVar(&o.DryRun, "dry-run", false, "show the plan, and change nothing")
	flags.IntVar(&o.Rate, "rate", mover.DefaultRate, "move at most `N` keys a second")
	flags.Int64Var(&o.MaxBytes, "max-bytes", mover.DefaultMaxBytes, maxBytesUsage)
	consentFlags(cmd, &o.Consent)
}

// consentFlags adds the flags that let a move do what would otherwise stop it.
func consentFlags(cmd *cobra.Command, c *mover.Consent) {
	cmd.Flags().BoolVar(&c.Evict, "evict", false, "go on although a full node will EVICT keys to make room")
	cmd.Flags().BoolVar(&c.SplitTags, "split-tags", false, "part keys with the same text in braces, in a pool without that hash_tag")
}
