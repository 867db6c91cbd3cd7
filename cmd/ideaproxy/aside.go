package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/mover"
)

func restoreCommand() *cobra.Command {
	var o operator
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
	return operation[mover.AsideReport]{
		call: func(ctx context.Context, _ []string) (mover.AsideReport, error) { return o.Restore(ctx, options) },
		show: func(w io.Writer, r mover.AsideReport, _ []string) {
			verb := "Restored"
			if options.DryRun {
				verb = "Would restore up to"
			}
			fmt.Fprintf(w, "%s %s.\n", verb, amount(r.Copies, "keys"))
			showFindings(w, r.Findings)
		},
		judge: func(r mover.AsideReport) error { return everyNodeTookPart(r.Findings) },
	}.bind(cmd, &o)
}

func discardCommand() *cobra.Command {
	var o operator
	cmd := &cobra.Command{
		Use:   "discard",
		Short: "Delete the copies that were set aside",
		Long: `DELETE every copy that check lists as aside or kept, which frees its memory.
No key that clients can see is touched.`,
		Example: "  ideaproxy discard --dry-run\n  ideaproxy discard",
	}
	dryRun := cmd.Flags().Bool("dry-run", false, "count the copies, and change nothing")
	return operation[mover.AsideReport]{
		call: func(ctx context.Context, _ []string) (mover.AsideReport, error) { return o.Discard(ctx, *dryRun) },
		show: func(w io.Writer, r mover.AsideReport, _ []string) {
			verb := "Deleted"
			if *dryRun {
				verb = "Would delete"
			}
			fmt.Fprintf(w, "%s %s.\n", verb, count(r.Copies, "copy", "copies"))
			showFindings(w, r.Findings)
		},
		judge: func(r mover.AsideReport) error { return everyNodeTookPart(r.Findings) },
	}.bind(cmd, &o)
}
