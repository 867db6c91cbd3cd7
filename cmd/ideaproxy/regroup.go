package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/mover"
)

func (o *operator) regroupCommand() *cobra.Command {
	var options mover.RegroupOptions
	cmd := &cobra.Command{
		Use:   "regroup",
		Short: "Change a per-key pool to groups, or send a grouped pool's overrides home",
		Long: `Change a pool that has a directory entry for each key to a grouped pool, in
which no request asks the directory. Most keys move, to the node of their
group, while clients carry on. A key that stays away from it gets an override.
It is safe to stop, and to run again. Upgrade every proxy first.

In a pool that is grouped already, send the keys that have an override home,
to the node of their group, and drop those overrides.`,
		Example: "  ideaproxy regroup --dry-run\n  ideaproxy regroup --bits 18 --rate 20000\n  ideaproxy regroup --cancel",
	}
	flags := cmd.Flags()
	flags.BoolVar(&options.DryRun, "dry-run", false, "count the keys that would move, and change nothing")
	flags.IntVar(&options.Bits, "bits", 0, "the pool's new unit_bits `N`, 16 to 20 (default: that of a stopped regroup, or 16)")
	flags.IntVar(&options.Rate, "rate", mover.DefaultRate, "move at most `N` keys a second")
	flags.Int64Var(&options.MaxBytes, "max-bytes", mover.DefaultMaxBytes, "leave keys over `N` bytes where they are, with an override")
	flags.BoolVar(&options.Pinned, "pinned", false, "move keys that a command gathered, or that were moved by hand, too")
	consentFlags(cmd, &options.Consent)
	flags.BoolVar(&options.Cancel, "cancel", false, "give up a regroup that was stopped, and stay a per-key pool")
	bits := cobra.FixedCompletions([]string{"16", "17", "18", "19", "20"}, cobra.ShellCompDirectiveNoFileComp)
	_ = cmd.RegisterFlagCompletionFunc("bits", bits) // fails only for an unknown flag
	return operation[admin.RegroupReport]{
		call: func(ctx context.Context, _ []string) (admin.RegroupReport, error) { return o.Regroup(ctx, options) },
		show: func(w io.Writer, r admin.RegroupReport, _ []string) {
			o.showRegroup(w, r, options)
			showFindings(w, r.Findings)
		},
		verify: func(r admin.RegroupReport) error { return requireAllNodes(r.Findings) },
	}.bind(cmd, o)
}

func (o *operator) showRegroup(w io.Writer, r admin.RegroupReport, options mover.RegroupOptions) {
	moved := tense(options.DryRun, "Moved ", "Would move ") + amount(r.Moved, "keys")
	switch {
	case options.Cancel && options.DryRun:
		fmt.Fprintln(w, "Would cancel the regroup.")
		return
	case options.Cancel:
		fmt.Fprintln(w, "Cancelled the regroup. The pool keeps an entry for each key, and the keys that moved stay where they are.")
		return
	case r.Already:
		fmt.Fprintf(w, "The pool is grouped already, with unit_bits %d. %s home.\n", r.Bits, moved)
	case options.DryRun:
		fmt.Fprintf(w, "%s of %d, and make the pool grouped, with unit_bits %d.\n", moved, r.Scanned, r.Bits)
	default:
		fmt.Fprintf(w, "%s. The pool is now grouped, with unit_bits %d.\n", moved, r.Bits)
	}
	fmt.Fprintf(w, "%s: %d, of at most %d.\n", tense(options.DryRun, "Overrides left", "Overrides that would be left"), r.Overrides, r.MaxOverrides)
	if r.Overrides > r.MaxOverrides && !r.Already {
		fmt.Fprintln(w, "That is too many, so the regroup would not finish: raise max_overrides, or leave fewer.")
	}
	if int64(r.Overrides) > r.Counts[mover.Skipped] && !options.Pinned {
		fmt.Fprintln(w, "Keys that commands had gathered or `move` had placed stay where they are; --pinned moves those too.")
	}
	if !r.Already && !options.DryRun {
		fmt.Fprintf(w, "Set unit_bits: %d in every proxy's config when it suits you. The pool goes on accepting 64.\n", r.Bits)
		fmt.Fprintf(w, "To level the nodes to the key: %s\n", o.commandLine("rebalance"))
	}
}
