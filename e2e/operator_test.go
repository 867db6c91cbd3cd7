package e2e

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
)

var verbs = []string{"add", "rebalance", "drain", "sweep"}

// operate runs jobs on random proxies until ctx ends. Under faults any of them may fail.
func (r *round) operate(ctx context.Context, rng *rand.Rand) {
	for turn := rng.IntN(len(verbs)); ctx.Err() == nil; turn++ {
		i := rng.IntN(len(r.specs))
		job := Job{Verb: verbs[turn%len(verbs)], Rate: 500} // slow, so that faults land inside
		r.mu.Lock()
		p := r.proxies[i]
		switch job.Verb {
		case "add":
			job.Node = r.pick(rng, false)
			if !slices.Contains(r.listed, job.Node) {
				r.listed = append(r.listed, job.Node)
			}
		case "drain":
			job.Node = r.pick(rng, true)
		}
		r.operating = i
		r.mu.Unlock()

		var out Outcome
		err := await(p.begin(job, &out))
		if errors.Is(err, errHung) {
			r.t.Errorf("%s on p%d: %v", job.Verb, i, err)
			return
		}
		r.note(fmt.Sprintf("p%d: %s %s: moved %d, dropped %d, error %v", i, job.Verb, job.Node.Name, out.Moved, out.Dropped, err))
		if err == nil {
			r.finished(job, out)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// pick prefers a node that is in the pool, or one that is out, as far as finished jobs tell.
func (r *round) pick(rng *rand.Rand, in bool) config.Server {
	fit := slices.DeleteFunc(slices.Clone(r.servers), func(s config.Server) bool { return r.active[s.Name] != in })
	if len(fit) == 0 {
		fit = r.servers
	}
	return fit[rng.IntN(len(fit))]
}

func (r *round) finished(job Job, out Outcome) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tally[job.Verb]++
	r.tally["entries swept"] += int(out.Dropped)
	if job.Node.Name != "" {
		r.active[job.Node.Name] = job.Verb == "add"
	}
}
