package vms

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"text/tabwriter"
	"time"
)

// balanceClients keeps both placers busy, and the trace nearly in order.
const balanceClients = 8

// balance compares how level the placers and the other rules keep the hosts on one trace.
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
		return r.checkUse(ctx, f)
	})
}

// small lets a run be long without filling the hosts.
var small = vm{size: size{cpu: 1, ram: 2}}

// speed measures one placer and two, on the given hosts and on a large fleet of their like.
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
		waits[i] = time.Since(sent)
		if err == nil && status != http.StatusCreated {
			err = fmt.Errorf("VM %d got status %d: if the hosts are full, lower --placements", i, status)
		}
		return err
	})
	rate = float64(o.placements) / time.Since(start).Seconds()
	slices.Sort(waits)
	return rate, waits, err
}

// kill places VMs while the placers are killed in turn. A request that fails goes to the other.
func kill(ctx context.Context, out io.Writer, o options, hosts []size) error {
	var resent, committed atomic.Int64
	var restarting sync.Mutex
	kills, every := 0, max(1, o.placements/(o.kills+1))
	f, chosen := newFleet(hosts), make([]int, o.placements)
	err := withRig(ctx, o, 2, hosts, func(r *rig) error {
		restart := func() error {
			restarting.Lock()
			defer restarting.Unlock()
			kills++
			r.kill(kills % 2)
			return r.start(ctx, kills%2)
		}
		err := each(ctx, o.placements, o.clients, func(i int) error {
			if i > 0 && i%every == 0 && i/every <= o.kills {
				if err := restart(); err != nil {
					return err
				}
			}
			via, status := i, 0
			return retry(ctx, func() (err error) {
				if chosen[i], status, err = r.place(ctx, via, i, small); err != nil {
					via++
					resent.Add(1)
				} else if status == http.StatusOK {
					committed.Add(1)
				}
				return err
			})
		})
		if err != nil {
			return err
		}
		for _, host := range chosen {
			f.put(small, host)
		}
		return r.checkUse(ctx, f)
	})
	if err == nil {
		fmt.Fprintf(out, "Kill: %d VMs placed through %d kills; %d requests resent, of which %d had been committed.\n",
			o.placements-f.refused, kills, resent.Load(), committed.Load())
		fmt.Fprintf(out, "On all %d hosts, use equals the sum of the VMs, by the replies and by the counters in Redis.\n", len(hosts))
	}
	return err
}
