package vms

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"text/tabwriter"
	"time"
)

// small lets a run be long without filling the hosts.
var small = vm{size: size{cpu: 1, ram: 2}}

func speed(ctx context.Context, out io.Writer, o options, hosts []size) error {
	fmt.Fprintf(out, "Speed: %d VMs of %d core and %d GiB, one a request, %d in flight\n", o.placements, small.cpu, small.ram, o.clients)
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "hosts\tplacers\tplacements/s\tp50 ms\tp99 ms\tconflicts")
	repeated := slices.Repeat(hosts, o.largeFleet/len(hosts)+1)[:o.largeFleet]
	for _, hosts := range [][]size{hosts, repeated} {
		for placers := 1; placers <= 2; placers++ {
			if err := withRig(ctx, o, placers, hosts, func(r *rig) error {
				rate, waits, err := r.time(ctx, o)
				if err != nil {
					return err
				}
				conflicts, err := r.counter(ctx, "conflicts_total")
				ms := func(percentile int) float64 { return waits[len(waits)*percentile/100].Seconds() * 1000 }
				fmt.Fprintf(table, "%d\t%d\t%.0f\t%.1f\t%.1f\t%d\n", len(hosts), placers, rate, ms(50), ms(99), conflicts)
				return err
			}); err != nil {
				return err
			}
		}
	}
	fmt.Fprintln(table)
	return table.Flush()
}

// time returns placements a second, and each one's wait in rising order.
func (r *rig) time(ctx context.Context, o options) (rate float64, waits []time.Duration, err error) {
	waits = make([]time.Duration, o.placements)
	start := time.Now()
	err = each(ctx, o.placements, o.clients, func(i int) error {
		sent := time.Now()
		_, status, err := r.place(ctx, i, i, small)
		if waits[i] = time.Since(sent); err == nil && status != http.StatusCreated {
			err = fmt.Errorf("VM %d got status %d: if the hosts are full, lower --placements", i, status)
		}
		return err
	})
	rate = float64(o.placements) / time.Since(start).Seconds()
	slices.Sort(waits)
	return rate, waits, err
}
