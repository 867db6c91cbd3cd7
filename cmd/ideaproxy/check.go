package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/mover"
)

func checkCommand() *cobra.Command {
	var o operator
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
				o.showCures(w, r.Findings, *fix)
			}
		},
		judge: func(r mover.CheckReport) error {
			if n := r.Problems(); n > 0 {
				return fmt.Errorf("%s", count(n, "problem remains", "problems remain"))
			}
			return nil
		},
	}.bind(cmd, &o)
}

func (o *operator) showCures(w io.Writer, f mover.Findings, fixed bool) {
	fix, resolve := o.suggest("check --fix"), o.suggest("resolve KEY NODE")
	explain := func(kind mover.Kind, meaning string, cures ...string) {
		if f.Counts[kind] > 0 {
			fmt.Fprintf(w, "\n%s: %s\n  %s\n", kind, meaning, strings.Join(cures, "\n  "))
		}
	}
	if fixed { // whatever else --fix can mend, it has
		if f.Counts[mover.Orphan]+f.Counts[mover.Stray]+f.Counts[mover.Duplicate] > 0 {
			fmt.Fprintf(w, "\nTo see only what remains: %s\n", o.suggest("check"))
		}
	} else {
		explain(mover.Orphan, "the directory has no entry for the key, so clients do not see it.",
			"Record them all:\t"+fix)
		explain(mover.Stray, "the key's entry names another node, which lacks it, so clients do not see it.",
			"Keep one:\t"+resolve, "Set them all aside:\t"+fix)
		explain(mover.Duplicate, "clients see the copy on the node that the entry names, not this one.",
			"Use this one instead:\t"+resolve, "Set them all aside:\t"+fix)
	}
	discard := o.suggest("discard")
	explain(mover.Aside, "a restarted node had the key, and its owner does not. It was lost there, or deleted by a client.",
		"Serve them again:\t"+o.suggest("restore"), "Serve one again:\t"+resolve, "Delete them all:\t"+discard)
	explain(mover.Kept, "a copy that is out of service. It is no problem, but takes memory.",
		"Serve those that the pool lacks:\t"+o.suggest("restore --kept"), "Serve one again:\t"+resolve, "Delete them all:\t"+discard)
	explain(mover.Conflict, "the nodes have different values for the key, so clients get an error.",
		"Choose the one to keep:\t"+resolve)
	explain(mover.Collision, "two keys share one entry, and a move would leave one behind.",
		"Give one of them another name before a rebalance or a drain.")
	explain(mover.Unavailable, "the node could not be checked.",
		"Bring it back and check again, or give up its keys:\t"+o.suggest("node drain NODE --force"))
	if slices.ContainsFunc(f.List, func(found mover.Finding) bool { return strings.HasPrefix(found.Key, `"`) }) {
		fmt.Fprintln(w, "\nGive a key that is shown in quotes as: --quoted '\"KEY\"'")
	}
}
