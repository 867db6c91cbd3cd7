package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/mover"
)

func (o *operator) checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Compare the nodes with the directory",
		Long: `Scan every node for keys that are not where the directory says, and tell how
to resolve each kind. It exits 1 if any problem remains.`,
		Example: "  ideaproxy check\n  ideaproxy check --fix",
	}
	fix := cmd.Flags().Bool("fix", false, "record orphans, and take strays and duplicates out of service")
	return operation[mover.CheckReport]{
		call: func(ctx context.Context, _ []string) (mover.CheckReport, error) { return o.Check(ctx, *fix) },
		show: func(w io.Writer, r mover.CheckReport, _ []string) {
			fmt.Fprintf(w, "Checked %s: %s", amount(r.Scanned, "keys"), count(r.Problems()+r.Fixed, "problem", "problems"))
			if r.Fixed > 0 {
				fmt.Fprintf(w, ", %d fixed", r.Fixed)
			}
			fmt.Fprintln(w, ".")
			showFindings(w, r.Findings)
			if r.Problems() > 0 || r.Counts[mover.Kept] > 0 {
				o.showRemedies(w, r.Findings, *fix)
			}
		},
		verify: func(r mover.CheckReport) error {
			if n := r.Problems(); n > 0 {
				return fmt.Errorf("%s", count(n, "problem remains", "problems remain"))
			}
			return nil
		},
	}.bind(cmd, o)
}

func (o *operator) showRemedies(w io.Writer, f mover.Findings, fixed bool) {
	fix, resolve := o.commandLine("check --fix"), o.commandLine("resolve KEY NODE")
	explain := func(kind mover.Kind, meaning string, remedies ...string) {
		if f.Counts[kind] > 0 {
			fmt.Fprintf(w, "\n%s: %s\n  %s\n", kind, meaning, strings.Join(remedies, "\n  "))
		}
	}
	if fixed { // these three kinds have been mended, so they need no advice
		if f.Counts[mover.Orphan]+f.Counts[mover.Stray]+f.Counts[mover.Duplicate] > 0 {
			fmt.Fprintf(w, "\nTo see only what remains: %s\n", o.commandLine("check"))
		}
	} else {
		explain(mover.Orphan, "the directory has no entry for the key, so clients do not see it.",
			"Record them all:\t"+fix)
		explain(mover.Stray, "the key's entry names another node, which lacks it, so clients do not see it.",
			"Keep one:\t"+resolve, "Set them all aside:\t"+fix)
		explain(mover.Duplicate, "clients see the copy on the node that the entry names, not this one.",
			"Use this one instead:\t"+resolve, "Set them all aside:\t"+fix)
	}
	discard := o.commandLine("discard")
	explain(mover.Aside, "a restarted node had the key, and its owner does not. It was lost there, or deleted by a client.",
		"Serve them again:\t"+o.commandLine("restore"), "Serve one again:\t"+resolve, "Delete them all:\t"+discard)
	explain(mover.Kept, "a copy that is out of service. It is no problem, but takes memory.",
		"Serve those that the pool lacks:\t"+o.commandLine("restore --kept"), "Serve one again:\t"+resolve, "Delete them all:\t"+discard)
	explain(mover.Conflict, "the nodes have different values for the key, so clients get an error.",
		"Choose the one to keep:\t"+resolve)
	explain(mover.Collision, "two keys share one entry, and a move would leave one behind.",
		"Give one of them another name before a rebalance or a drain.")
	explain(mover.Unavailable, "the node could not be checked.",
		"Bring it back and check again, or give up its keys:\t"+o.commandLine("node drain NODE --force"))
	if slices.ContainsFunc(f.List, func(found mover.Finding) bool { return strings.HasPrefix(found.Key, `"`) }) {
		fmt.Fprintln(w, "\nGive a key that is shown in quotes as: --quoted '\"KEY\"'")
	}
}

func (o *operator) sweepCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sweep",
		Short: "Drop the directory's entries, or the overrides, of keys that are gone",
		Long: `Drop the directory's entries for deleted, expired and evicted keys.
In a grouped pool, drop their overrides.
The proxies also do this by themselves, every sweep_interval.`,
		Example: "  ideaproxy sweep\n  ideaproxy sweep --dry-run",
	}
	dryRun := cmd.Flags().Bool("dry-run", false, "count the entries or overrides, and change nothing")
	return operation[admin.SweepReport]{
		call: func(ctx context.Context, _ []string) (admin.SweepReport, error) { return o.Sweep(ctx, *dryRun) },
		show: func(w io.Writer, r admin.SweepReport, _ []string) {
			dropped := count(r.Dropped, "entry", "entries")
			if r.Grouped {
				dropped = count(r.Dropped, "override", "overrides")
			}
			fmt.Fprintf(w, "%s %s.\n", tense(*dryRun, "Dropped", "Would drop"), dropped)
			showFindings(w, r.Findings)
		},
		verify: func(r admin.SweepReport) error { return requireAllNodes(r.Findings) },
	}.bind(cmd, o)
}

func (o *operator) restoreCommand() *cobra.Command {
	var options mover.RestoreOptions
	cmd := &cobra.Command{
		Use:   "restore",
		Short: "Serve again the keys that were set aside",
		Long: `Serve again the keys that check lists as set aside. A key that the pool has
is never overwritten. Each comes back as it was in its node's snapshot, so one
that a client changed or deleted after that comes back too.
To restore a single key, use resolve.`,
		Example: "  ideaproxy restore --dry-run\n  ideaproxy restore",
	}
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "count the copies, and change nothing")
	cmd.Flags().BoolVar(&options.Kept, "kept", false, "restore the copies that check lists as kept, too")
	return operation[mover.QuarantineReport]{
		call: func(ctx context.Context, _ []string) (mover.QuarantineReport, error) { return o.Restore(ctx, options) },
		show: func(w io.Writer, r mover.QuarantineReport, _ []string) {
			fmt.Fprintf(w, "%s %s.\n", tense(options.DryRun, "Restored", "Would restore up to"), amount(r.Copies, "keys"))
			showFindings(w, r.Findings)
		},
		verify: func(r mover.QuarantineReport) error { return requireAllNodes(r.Findings) },
	}.bind(cmd, o)
}

func (o *operator) discardCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "discard",
		Short: "Delete the copies that were set aside",
		Long: `DELETE every copy that check lists as aside or kept, which frees its memory.
No key that clients can see is touched.`,
		Example: "  ideaproxy discard --dry-run\n  ideaproxy discard",
	}
	dryRun := cmd.Flags().Bool("dry-run", false, "count the copies, and change nothing")
	return operation[mover.QuarantineReport]{
		call: func(ctx context.Context, _ []string) (mover.QuarantineReport, error) { return o.Discard(ctx, *dryRun) },
		show: func(w io.Writer, r mover.QuarantineReport, _ []string) {
			fmt.Fprintf(w, "%s %s.\n", tense(*dryRun, "Deleted", "Would delete"), count(r.Copies, "copy", "copies"))
			showFindings(w, r.Findings)
		},
		verify: func(r mover.QuarantineReport) error { return requireAllNodes(r.Findings) },
	}.bind(cmd, o)
}
