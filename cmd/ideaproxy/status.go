package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

func (o *operator) statusCommand() *cobra.Command {
	return operation[admin.Status]{
		call: func(ctx context.Context, _ []string) (admin.Status, error) { return o.Status(ctx) },
		show: func(w io.Writer, status admin.Status, _ []string) {
			for i, p := range status.Pools {
				if i > 0 {
					fmt.Fprintln(w)
				}
				o.showPool(w, p)
			}
		},
	}.bind(&cobra.Command{
		Use:   "status",
		Short: "Show each pool's nodes, its traffic, and its hottest and biggest keys",
		Long: `Show each pool's nodes and their loads, read from the nodes now.
The gap is how far the fullest node is over its share. It says when the
directory, or a grouped pool's overrides, near a limit, and what to do then.
The traffic and the keys are those of the proxy that is asked. The keys are
found by sampling; "ideaproxy move" takes one to another node.`,
		Example: "  ideaproxy status\n  ideaproxy status --pool alpha --json",
	}, o)
}

func (o *operator) showPool(w io.Writer, p admin.PoolStatus) {
	gap := amount(int64(math.Round(p.Gap)), p.Balance)
	switch {
	case !p.Ready:
		fmt.Fprintf(w, "Pool %s is not ready: %s\n", p.Pool, p.Problem)
	case slices.Contains([]string{"ketama", "modula", "random"}, p.Distribution), len(p.Proxies) == 0 && p.State == pool.Degraded: // no directory to ask
		fmt.Fprintf(w, "Pool %s is ready: gap %s.\n", p.Pool, gap)
	case p.Kind == pool.Grouped:
		fmt.Fprintf(w, "Pool %s is ready: gap %s, %s.\n", p.Pool, gap, count(int64(len(p.Proxies)), "proxy", "proxies"))
	default:
		fmt.Fprintf(w, "Pool %s is ready: gap %s, %s, %s.\n", p.Pool, gap,
			count(p.Entries, "directory entry", "directory entries"), count(int64(len(p.Proxies)), "proxy", "proxies"))
	}
	if p.State == pool.Degraded {
		fmt.Fprintf(w, "State: %s: %s\n", p.State, p.Problem)
	} else if p.State != "" { // an older proxy has none
		fmt.Fprintf(w, "State: %s\n", p.State)
	}
	showRebuild(w, p.Rebuild)
	fmt.Fprintf(w, "Distribution: %s\n", p.Distribution)
	showKind(w, p.Status)
	fmt.Fprintf(w, "Traffic: %s and %s so far, %s now.\n", count(p.Traffic.Requests, "request", "requests"),
		count(p.Traffic.Errors, "error", "errors"), count(p.Traffic.Clients, "client", "clients"))
	showMove(w, p.Status)
	o.showRegroupState(w, p.Status)
	for _, advice := range p.Advice {
		fmt.Fprintf(w, "Advice: %s\n", advice)
	}
	showNodes(w, p.Status)
	showKeys(w, p.Keys)
}

func showKind(w io.Writer, p pool.Status) {
	switch p.Kind {
	case pool.Grouped:
		fmt.Fprintf(w, "Kind: %s, with unit_bits %d and %d of at most %d overrides\n", p.Kind, p.UnitBits, p.Groups.Overrides, p.Groups.MaxOverrides)
	case pool.PerUnit:
		fmt.Fprintf(w, "Kind: %s, with unit_bits %d\n", p.Kind, p.UnitBits)
	case pool.PerKey:
		fmt.Fprintf(w, "Kind: %s\n", p.Kind)
	case pool.OnRing: // the distribution says it
	}
}

func showMove(w io.Writer, p pool.Status) {
	m := p.Moving
	if m == nil {
		return
	}
	measure := p.Balance
	if m.Job == mover.RegroupJob { // it counts keys in any pool
		measure = "keys"
	}
	fmt.Fprintf(w, "Moving: a %s by %s has moved %s of %s, now from %s to %s.\n",
		m.Job, m.Proxy, amount(m.Done, measure), amount(m.Total, measure), m.From, m.To)
}

// showRegroupState cannot tell a regroup that was stopped from one that is scanning, since only moves are reported.
func (o *operator) showRegroupState(w io.Writer, p pool.Status) {
	switch {
	case p.Groups == nil || !p.Groups.Planned:
	case p.Moving != nil && p.Moving.Job == mover.RegroupJob:
		fmt.Fprintf(w, "Regroup: under way, to unit_bits %d.\n", p.Groups.Bits)
	default:
		fmt.Fprintf(w, "Regroup: unfinished, to unit_bits %d, and moving no keys now. If it was stopped, run it again, or add --cancel: %s\n",
			p.Groups.Bits, o.commandLine("regroup"))
	}
}

func showNodes(w io.Writer, p pool.Status) {
	if len(p.Nodes) == 0 {
		return
	}
	fmt.Fprint(w, "\nNODE\tADDRESS\tWEIGHT\tSTATE\tKEYS\tMEMORY\t")
	if p.Kind == pool.Grouped {
		fmt.Fprint(w, "GROUPS\t")
	}
	fmt.Fprintln(w)
	for _, n := range p.Nodes {
		keys, memory := fmt.Sprint(n.Keys), size(n.Bytes)
		if n.State == "down" || n.State == "ejected" { // not read
			keys, memory = "-", "-"
		}
		fmt.Fprintf(w, "%s\t%s\t%d\t%s\t%s\t%s\t", n.Name, n.Addr, n.Weight, n.State, keys, memory)
		if p.Kind == pool.Grouped {
			fmt.Fprintf(w, "%d\t", n.Groups)
		}
		fmt.Fprintln(w, n.Error)
	}
}

func showRebuild(w io.Writer, r *pool.Rebuild) {
	if r != nil && r.Keys > 0 {
		fmt.Fprintf(w, "Rebuild: %d of %s scanned.\n", r.Scanned, count(r.Keys, "key", "keys"))
	}
	if r != nil && len(r.Missing) > 0 {
		fmt.Fprintf(w, "Rebuild: waiting for %s. Keys that no other node has get an error, new ones too.\n", strings.Join(r.Missing, ", "))
	}
}

// showKeys puts each key last, where a long one widens no column.
func showKeys(w io.Writer, keys stats.Keys) {
	if len(keys.Hottest) > 0 {
		fmt.Fprintln(w, "\nREQUESTS/S\tNODE\tHOTTEST KEYS")
	}
	for _, k := range keys.Hottest {
		fmt.Fprintf(w, "%.1f\t%s\t%s\n", k.Rate, cmp.Or(k.Node, "-"), k.Key)
	}
	if len(keys.Biggest) > 0 {
		fmt.Fprintln(w, "\nSIZE\tNODE\tBIGGEST KEYS")
	}
	for _, k := range keys.Biggest {
		fmt.Fprintf(w, "%s\t%s\t%s\n", size(k.Bytes), cmp.Or(k.Node, "-"), k.Key)
	}
}
