package balance

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	readTimeout = time.Second // for all the nodes together
	maxReaders  = 128
)

// readings holds the load of each node that answered.
type readings map[nodeKey]uint64

// readAll reads the nodes as nearly at once as it can. It also returns how
// long the last answer took, so that a node that hangs blurs no other reading.
func (b *Balancer) readAll(ctx context.Context, names []string) (loads readings, took time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	var (
		mu      sync.Mutex
		readers errgroup.Group
		start   = time.Now()
	)
	loads = make(readings, len(names))
	readers.SetLimit(maxReaders)
	// In random order, or the same nodes would always queue behind those that hang.
	for _, i := range rand.Perm(len(names)) {
		readers.Go(func() error {
			if load, ok := b.read(ctx, names[i]); ok {
				mu.Lock()
				defer mu.Unlock()
				loads[keyOf(names[i])], took = load, time.Since(start)
			}
			return nil
		})
	}
	_ = readers.Wait() // a reader never fails: its node is left out
	return loads, took
}

func (b *Balancer) read(ctx context.Context, name string) (load uint64, ok bool) {
	if ctx.Err() != nil {
		return 0, false
	}
	r, err := b.opts.Read(ctx, name)
	n := r.Keys
	if b.opts.Bytes {
		n = r.Bytes
	}
	return uint64(n), err == nil && n >= 0
}
