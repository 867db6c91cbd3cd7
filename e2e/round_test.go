package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// round is one pool under a workload, operators and faults. Its seed fixes
// their random choices, but not how the system schedules them.
type round struct {
	*fleet
	work *workload
	seed uint64

	regroups   bool         // the pool changes to groups on the way
	regrouping sync.RWMutex // held for that, and shared by the other jobs

	// Only the test's goroutine injects faults, and uses these.
	rng                       *rand.Rand
	specs                     []spec
	directoryLinks, nodeLinks []*redistest.Relay
	dumpFile                  string
	snapshots                 [][]byte

	mu        sync.Mutex
	proxies   []*process      // changed only by the test's goroutine
	listed    []config.Server // every node ever added
	active    map[string]bool
	operating int    // the proxy that last got a job
	displaced string // the key that was last given to a move
	tally     map[string]int
}

func newRound(t *testing.T, seed uint64) *round {
	r := &round{fleet: newFleet(t, 3, 2), seed: seed, rng: rand.New(rand.NewPCG(seed, 0)), active: map[string]bool{}, tally: map[string]int{}}
	for i, s := range r.servers {
		r.nodeLinks = append(r.nodeLinks, redistest.NewRelay(t, s.Addr))
		r.servers[i].Addr = r.nodeLinks[i].Addr
		r.active[s.Name] = i < len(r.Config.Servers)
	}
	r.Config.Servers = r.servers[:len(r.Config.Servers)]
	r.listed = slices.Clone(r.Config.Servers)
	for i := range 3 {
		s := r.spec(i)
		s.Patience, s.LeaseTTL = 100*time.Millisecond, 200*time.Millisecond
		s.ServeAtOnce = i != 2 // so a rebuild is sometimes served through, and sometimes not
		if i == 1 {            // its moves go in pieces, and reads go on meanwhile
			s.PieceBytes = 32
		}
		if i > 0 { // these abandon commands on a held link, and the first waits
			s.Config.Timeout = 250 * time.Millisecond
		}
		r.directoryLinks = append(r.directoryLinks, r.relayed(&s))
		r.specs = append(r.specs, s)
	}
	r.proxies = r.start(r.specs...)
	r.regroups = !proxytest.Grouped() && seed%2 == 0
	r.work = newWorkload()
	r.note("the history starts")
	return r
}

// run injects faults for at least d, and until the round has exercised all that it should.
func (r *round) run(d time.Duration) {
	ctx, cancel := context.WithCancel(r.t.Context())
	var running sync.WaitGroup
	var undo [targets]func()
	heal := func(at target) {
		if f := undo[at]; f != nil {
			undo[at] = nil
			r.note(fmt.Sprintf("undo the fault on target %d", at))
			f()
		}
	}
	defer func() {
		cancel()
		for at := range targets {
			heal(at)
		}
		running.Wait()
	}()
	for i := range 9 {
		rng, proxy := rand.New(rand.NewPCG(r.seed, uint64(100+i))), i%len(r.specs)
		running.Go(func() { r.work.drive(ctx, rng, proxy, r.specs[proxy].Config.Listen.Address) })
	}
	for i := range 2 {
		running.Go(func() { r.operate(ctx, rand.New(rand.NewPCG(r.seed, uint64(200+i)))) })
	}
	if r.regroups {
		running.Go(func() { r.regroupAfter(ctx, rand.New(rand.NewPCG(r.seed, 300)), d/3) })
	}
	r.awaitService()
	r.snapshot()

	var deck []int
	for start := time.Now(); !r.t.Failed(); deck = deck[1:] {
		missing := r.missing()
		if len(missing) == 0 && time.Since(start) > d {
			return
		}
		if time.Since(start) > d+3*hang {
			r.t.Fatalf("the round never saw %q", missing)
		}
		if len(deck) == 0 {
			deck = r.rng.Perm(len(faults))
		}
		// A job that is longer than the time between faults may never finish among them.
		if time.Since(start) > d && !slices.ContainsFunc(missing, func(what string) bool { return what != "entries swept" && !slices.Contains(r.jobs(), what) }) {
			for at := range targets {
				heal(at)
			}
			r.awaitService()
			continue
		}
		f := faults[deck[0]]
		heal(f.target)
		r.note(fmt.Sprintf("fault: %s", f.name))
		undo[f.target] = f.inject(r)
		r.count(f.name, 1)
		time.Sleep(time.Duration(50+r.rng.IntN(450)) * time.Millisecond)
		if r.rng.IntN(2) == 0 { // or it lasts into the next fault
			for at := range targets {
				heal(at)
			}
			r.awaitService()
		}
	}
}

// awaitService lets clients get some work done, so that faults strike a pool that is in use.
func (r *round) awaitService() {
	before, _ := r.work.counts()
	redistest.Eventually(r.t, "the pool to serve again", func() bool {
		now, _ := r.work.counts()
		return now >= before+300
	})
}

// jobs lists the verbs that must each succeed once.
func (r *round) jobs() []string {
	if r.regroups {
		return append(slices.Clone(verbs), "regroup")
	}
	return verbs
}

// missing lists what the round has yet to exercise.
func (r *round) missing() []string {
	wanted := append([]string{"entries swept", "keys moved", "fences"}, r.jobs()...)
	for _, f := range faults {
		wanted = append(wanted, f.name)
	}
	moved, fences := r.restored(), r.fences()
	offline := strings.Count(r.logged(), "ready, by the nodes' seals")
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tally["tables from the seals"] = offline
	r.tally["keys moved"], r.tally["fences"] = moved, fences
	return slices.DeleteFunc(wanted, func(what string) bool { return r.tally[what] > 0 })
}

func (r *round) count(what string, n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tally[what] += n
}

// restart replaces a proxy with one whose config lists every node ever added.
func (r *round) restart(i int) {
	r.proxies[i].kill()
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.specs[i]
	s.Config.Servers = r.listed
	r.proxies[i] = spawn(r.t, s, r.log)
}

// note writes a line among the proxies' own, so that the log shows cause beside effect.
func (r *round) note(line string) {
	fmt.Fprintf(r.log, "time=%s [%.4f] %s\n", time.Now().Format("2006-01-02T15:04:05.000Z07:00"), time.Since(r.work.start).Seconds(), line)
}
