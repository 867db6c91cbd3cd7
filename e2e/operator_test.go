package e2e

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

// verbs are the operators' jobs. On a grouped pool, a regroup sends the overrides home.
var verbs = func() []string {
	if proxytest.Grouped() {
		return []string{"add", "rebalance", "move", "drain", "sweep", "home", "regroup"}
	}
	return []string{"add", "rebalance", "drain", "sweep"}
}()

// operate runs jobs on random proxies until ctx ends. Under faults any of them may fail.
func (r *round) operate(ctx context.Context, rng *rand.Rand) {
	for turn := rng.IntN(len(verbs)); ctx.Err() == nil; turn++ {
		i := rng.IntN(len(r.specs))
		job := Job{Verb: verbs[turn%len(verbs)], Rate: 500} // slow, so that faults land inside
		r.mu.Lock()
		switch job.Verb {
		case "add":
			job.Node = r.pick(rng, false)
			if !slices.Contains(r.listed, job.Node) {
				r.listed = append(r.listed, job.Node)
			}
		case "drain":
			job.Node = r.pick(rng, true)
		case "move":
			job.Node = r.pick(rng, true)
			job.Key = r.work.hotKey(rng)
			r.displaced = job.Key
		case "home":
			job.Key = r.displaced
		}
		r.mu.Unlock()
		r.regrouping.RLock()
		err := r.attempt(i, job)
		r.regrouping.RUnlock()
		if errors.Is(err, errHung) {
			return
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// attempt runs a job on proxy i. Only one that hangs fails the test.
func (r *round) attempt(i int, job Job) error {
	r.mu.Lock()
	p := r.proxies[i]
	r.operating = i
	r.mu.Unlock()
	var out Outcome
	err := await(p.begin(job, &out))
	if errors.Is(err, errHung) {
		r.t.Errorf("%s on p%d: %v", job.Verb, i, err)
		return err
	}
	r.note(fmt.Sprintf("p%d: %s %s%s: moved %d, dropped %d, error %v", i, job.Verb, job.Node.Name, job.Key, out.Moved, out.Dropped, err))
	if err == nil {
		r.finished(job, out)
	}
	return err
}

// regroupAfter changes a per-key pool to groups, among the faults. The other operators wait, since a drain would refuse it.
func (r *round) regroupAfter(ctx context.Context, rng *rand.Rand, delay time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(delay):
	}
	r.regrouping.Lock()
	defer r.regrouping.Unlock()
	for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		i := rng.IntN(len(r.specs))
		err := r.attempt(i, Job{Verb: "regroup", Rate: 500})
		if err == nil || errors.Is(err, errHung) {
			return
		}
		for _, s := range r.servers {
			if strings.Contains(err.Error(), s.Name+" is being drained") {
				_ = r.attempt(i, Job{Verb: "add", Node: s}) // which calls the drain off
			}
		}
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
	if job.Verb == "add" || job.Verb == "drain" {
		r.active[job.Node.Name] = job.Verb == "add"
	}
}
