package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/mover"
)

func sweepCommand() *cobra.Command {
	var o operator
	cmd := &cobra.Command{
		Use:   "sweep",
		Short: "Drop the directory's entries for keys that are gone",
		Long: `Drop the directory's entries for deleted, expired and evicted keys.
The proxies also do this by themselves, every sweep_interval.`,
		Example: "  ideaproxy sweep\n  ideaproxy sweep --dry-run",
	}
	dryRun := cmd.Flags().Bool("dry-run", false, "count the entries, and change nothing")
	return operation[mover.SweepReport]{
		call: func(ctx context.Context, _ []string) (mover.SweepReport, error) { return o.Sweep(ctx, *dryRun) },
		show: func(w io.Writer, r mover.SweepReport, _ []string) {
			verb := "Dropped"
			if *dryRun {
				verb = "Would drop"
			}
			fmt.Fprintf(w, "%s %s.\n", verb, count(r.Dropped, "entry", "entries"))
			showFindings(w, r.Findings)
		},
		judge: func(r mover.SweepReport) error { return everyNodeTookPart(r.Findings) },
	}.bind(cmd, &o)
}
