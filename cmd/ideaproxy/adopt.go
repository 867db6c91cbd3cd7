package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/mover"
)

func (o *operator) adoptCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "adopt",
		Short: "Switch a pool from twemproxy's ring to placement by load, or to groups",
		Long: `Record every key where the ring of adopt_from put it, then have all proxies
place new keys by load. With unit_bits of 16 to 20, cut the ring into groups
instead, each on the node that has its keys. No key moves, and clients carry on.

First stop twemproxy, and every proxy whose file still says ketama or modula.
Once this has finished there is no way back to the ring. It is safe to stop,
and to run again.`,
		Example: "  ideaproxy adopt --dry-run\n  ideaproxy adopt",
	}
	dryRun := cmd.Flags().Bool("dry-run", false, "count the keys, list what is in the way, and change nothing")
	return operation[admin.AdoptReport]{
		call: func(ctx context.Context, _ []string) (admin.AdoptReport, error) { return o.Adopt(ctx, *dryRun) },
		show: func(w io.Writer, r admin.AdoptReport, _ []string) { o.showAdoption(w, r, *dryRun) },
	}.bind(cmd, o)
}

func (o *operator) showAdoption(w io.Writer, r admin.AdoptReport, dryRun bool) {
	switch {
	case r.Already && r.Grouped:
		fmt.Fprintln(w, "Nothing to adopt: the pool is grouped already.")
	case r.Grouped && dryRun:
		fmt.Fprintf(w, "Would cut the ring into groups, and leave %s in place.\n", amount(r.Recorded, "keys"))
	case r.Grouped:
		fmt.Fprintf(w, "Cut the ring into groups, and left %s in place. The pool is now grouped.\n", amount(r.Recorded, "keys"))
		fmt.Fprintf(w, "New keys too go where the ring would put them, until: %s\n", o.commandLine("rebalance"))
	case r.Already:
		fmt.Fprintln(w, "Nothing to adopt: the pool already places keys by load.")
	case dryRun:
		fmt.Fprintf(w, "Would record %s.\n", amount(r.Recorded, "keys"))
	default:
		fmt.Fprintf(w, "Recorded %s. The pool now places keys by load.\n", amount(r.Recorded, "keys"))
	}
	showFindings(w, r.Findings)
	if r.Counts[mover.OffRing] > 0 {
		fmt.Fprintf(w, "\n%s: old copies on a node where the ring does not look. They are never served,\n"+
			"  and %s to ideaproxy:{POOL}:off-ring:KEY on their nodes.\n", mover.OffRing, tense(dryRun && !r.Already, "were renamed", "would be renamed"))
	}
	if r.Counts[mover.Bystander] > 0 {
		fmt.Fprintf(w, "\n%s: WARNING: other clients are connected to the node. If one is twemproxy, or a proxy\n"+
			"  that still says ketama or modula, stop it: after adopt it would miss keys and its writes be lost.\n", mover.Bystander)
	}
}
