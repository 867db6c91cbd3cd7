package vms

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
)

// kill places VMs while the placers are killed in turn. A request that fails goes to the other.
func kill(ctx context.Context, out io.Writer, o options, hosts []size) error {
	var resent, landed atomic.Int64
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
			return persist(ctx, func() (err error) {
				if chosen[i], status, err = r.place(ctx, via, i, small); err != nil {
					via++
					resent.Add(1)
				} else if status == http.StatusOK {
					landed.Add(1)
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
		return r.agrees(ctx, f)
	})
	if err == nil {
		fmt.Fprintf(out, "Kill: %d VMs placed through %d kills; %d requests resent, of which %d had been committed.\n",
			o.placements-f.refused, kills, resent.Load(), landed.Load())
		fmt.Fprintf(out, "On all %d hosts, use equals the sum of the VMs, by the replies and by the counters in Redis.\n", len(hosts))
	}
	return err
}
