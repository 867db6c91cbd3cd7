package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/pool"
)

func statusCommand() *cobra.Command {
	var o operator
	return operation[admin.Status]{
		call: func(ctx context.Context, _ []string) (admin.Status, error) { return o.Status(ctx) },
		show: func(w io.Writer, status admin.Status, _ []string) {
			for i, p := range status.Pools {
				if i > 0 {
					fmt.Fprintln(w)
				}
				showPool(w, p)
			}
		},
	}.bind(&cobra.Command{
		Use:   "status",
		Short: "Show each pool's nodes and their loads",
		Long: `Show each pool's nodes and their loads, read from the nodes now.
The gap is how far the fullest node is over its share.`,
		Example: "  ideaproxy status\n  ideaproxy status --pool alpha --json",
	}, &o)
}

func showPool(w io.Writer, p pool.Status) {
	gap := amount(int64(math.Round(p.Gap)), p.Balance)
	switch {
	case !p.Ready:
		fmt.Fprintf(w, "Pool %s is not ready: %s\n", p.Pool, p.Problem)
	case slices.Contains([]string{"ketama", "modula", "random"}, p.Distribution): // no directory
		fmt.Fprintf(w, "Pool %s is ready: gap %s.\n", p.Pool, gap)
	default:
		fmt.Fprintf(w, "Pool %s is ready: gap %s, %s, %s.\n", p.Pool, gap,
			count(p.Entries, "directory entry", "directory entries"), count(int64(len(p.Proxies)), "proxy", "proxies"))
	}
	fmt.Fprintf(w, "Distribution: %s\n", p.Distribution)
	if len(p.Nodes) > 0 {
		fmt.Fprintln(w, "\nNODE\tADDRESS\tWEIGHT\tSTATE\tKEYS\tMEMORY\t")
	}
	for _, n := range p.Nodes {
		keys, memory := fmt.Sprint(n.Keys), size(n.Bytes)
		if n.State == "down" || n.State == "ejected" { // not read
			keys, memory = "-", "-"
		}
		fmt.Fprintf(w, "%s\t%s\t%d\t%s\t%s\t%s\t%s\n", n.Name, n.Addr, n.Weight, n.State, keys, memory, n.Error)
	}
}
