package vms

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"text/tabwriter"
)

// balanceClients keeps both placers busy, and the trace nearly in order.
const balanceClients = 8

func balance(ctx context.Context, out io.Writer, o options, path string, hosts []size, trace []vm) error {
	plain := slices.Clone(trace)
	for i := range plain {
		plain[i].apart = ""
	}
	large := slices.MaxFunc(trace, func(a, b vm) int { return cmp.Or(cmp.Compare(a.cpu, b.cpu), cmp.Compare(a.ram, b.ram)) }).size
	for _, c := range []struct {
		name  string
		trace []vm
	}{
		{"resources only", plain},
		{"with anti-affinity", trace},
		{"resources only, then its first half again", slices.Concat(plain, plain[:len(plain)/2])},
	} {
		placed, err := replay(ctx, o, hosts, c.trace)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s, %s: %d VMs on %d hosts\n", filepath.Base(path), c.name, len(c.trace), len(hosts))
		table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
		fmt.Fprintf(table, "rule\trefused\trules broken\tstd dev\tprobes a VM placed\tempty hosts\troom for %d/%d\n", large.cpu, large.ram)
		row := func(name string, f *fleet) {
			s := f.summarize(large)
			probes := float64(f.probes) / float64(max(1, len(c.trace)-f.refused))
			fmt.Fprintf(table, "%s\t%d\t%d\t%.3f\t%.1f\t%d\t%d\n", name, f.refused, s.broken, s.deviation, probes, s.empty, s.room)
		}
		row("IDEA, two placers", placed)
		for _, peer := range peers {
			row(peer.name, peer.simulate(hosts, c.trace, o.seed))
		}
		table.Flush()
		fmt.Fprintln(out)
	}
	return nil
}

// replay sends a trace through two placers at once.
func replay(ctx context.Context, o options, hosts []size, trace []vm) (*fleet, error) {
	f, chosen := newFleet(hosts), make([]int, len(trace))
	return f, withRig(ctx, o, 2, hosts, func(r *rig) error {
		err := each(ctx, len(trace), balanceClients, func(i int) (err error) {
			chosen[i], _, err = r.place(ctx, i, i, trace[i])
			return err
		})
		if err != nil {
			return err
		}
		for i, v := range trace {
			f.put(v, chosen[i])
		}
		if f.probes, err = r.counter(ctx, "probes_total"); err != nil {
			return err
		}
		return r.agrees(ctx, f)
	})
}
