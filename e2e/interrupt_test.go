package e2e

import (
	"errors"
	"fmt"
	"maps"
	"net/rpc"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

var moveSteps = []mover.Step{mover.Marked, mover.Quiet, mover.Dumped, mover.Copied, mover.Committed, mover.Deleted}

func plainKey(i int) string { return fmt.Sprint("plain:", i) }

// taggedKey spreads neighbours over the tags, so that later keys join tags that exist.
func taggedKey(i int) string { return fmt.Sprintf("{tag:%d}%d", i%61, i) }

func TestKilledMover(t *testing.T)  { testInterruptions(t, syscall.SIGKILL) }
func TestStoppedMover(t *testing.T) { testInterruptions(t, syscall.SIGSTOP) }

func testInterruptions(t *testing.T, signal syscall.Signal) {
	t.Parallel()
	run := func(name string, step mover.Step, key func(int) string, scenario func(*interruption)) {
		t.Run(name+"/"+string(step), func(t *testing.T) {
			t.Parallel()
			scenario(newInterruption(t, Trap{step, signal}, key))
		})
	}
	for name, key := range map[string]func(int) string{"plain": plainKey, "tagged": taggedKey} {
		for _, step := range moveSteps {
			run(name, step, key, (*interruption).drain)
		}
		if proxytest.Grouped() { // its sweep is a move, and its rebuild has work to do only after one
			run(name+"/sweep", mover.Quiet, key, (*interruption).sweepOverrides)
			run(name+"/rebuild", mover.Copied, key, (*interruption).rebuildInAMove)
		} else {
			run(name, mover.SweepMarked, key, (*interruption).sweep)
			run(name, mover.Scanned, key, (*interruption).rebuild)
		}
	}
	run("tagged", mover.Listed, taggedKey, (*interruption).drain)
}

// interruption is a victim whose mover halts at a step, and a survivor that carries on.
type interruption struct {
	*fleet
	trap             Trap
	victim, survivor *process
	survivorLink     *redistest.Relay // to the directory
	job              *rpc.Call        // that the victim halted in

	key    func(int) string
	values map[string]string // as clients were told; empty if deleted
}

const interruptedKeys = 240

func newInterruption(t *testing.T, trap Trap, key func(int) string) *interruption {
	x := &interruption{fleet: newFleet(t, 2, 0), trap: trap, key: key, values: map[string]string{}}
	victim, survivor := x.spec(0), x.spec(1)
	victim.Patience, victim.LeaseTTL = 100*time.Millisecond, 200*time.Millisecond
	// The survivor is never deposed, so its jobs must succeed at the first try.
	survivor.Patience, survivor.LeaseTTL = 100*time.Millisecond, hang
	x.survivorLink = x.relayed(&survivor)
	proxies := x.start(victim, survivor)
	x.victim, x.survivor = proxies[0], proxies[1]
	x.write(0, interruptedKeys, 1, "first")
	x.verify()
	redistest.Must(t, await(x.victim.arm(trap)))
	return x
}

func (x *interruption) drain() {
	from, to := x.servers[0], x.servers[1]
	x.interrupt(Job{Verb: "drain", Node: from, Rate: 400}) // in several batches
	x.carryOn()
	if x.trap.Signal == syscall.SIGSTOP && x.trap.Step == mover.Committed {
		// The victim is about to delete keys from the source, so they go back there.
		x.survivor.run(Job{Verb: "add", Node: from})
		x.survivor.run(Job{Verb: "drain", Node: to})
		x.survivor.run(Job{Verb: "add", Node: to})
	}
	x.wake()
	x.survivor.run(Job{Verb: "drain", Node: from})
	x.verify()
	if left, nodes := x.Nodes[0].Keys(), x.survivor.state().Nodes; left != 0 || len(nodes) != 1 {
		x.t.Errorf("the drain left %d keys, and the nodes %+v", left, nodes)
	}
}

func (x *interruption) sweep() {
	x.write(0, interruptedKeys, 1, "")
	x.write(0, 10, 1, "kept")
	x.interrupt(Job{Verb: "sweep"})
	x.write(10, 30, 1, "revived")
	x.wake()
	x.survivor.run(Job{Verb: "sweep"})
	x.verify()
	x.wantOnlyLiveEntries()
}

func (x *interruption) rebuild() {
	x.survivorLink.Hold() // so that the rebuild falls to the victim
	redistest.Must(x.t, x.Directory.Client.FlushAll(x.t.Context()).Err())
	redistest.Eventually(x.t, "the victim to halt", x.victim.halted)
	x.survivorLink.Heal()
	x.survivor.awaitReady()
	x.wantOnlyLiveEntries()
	x.carryOn()
	x.wake()
}

func (x *interruption) sweepOverrides() {
	const kept, revived, displaced = 10, 20, 30 // where each run of keys ends
	for i := range displaced {
		x.survivor.run(Job{Verb: "move", Key: x.key(i), Node: x.servers[1]})
	}
	x.write(kept, interruptedKeys, 1, "")
	x.interrupt(Job{Verb: "sweep"})
	x.write(kept, revived, 1, "revived")
	x.wake()
	x.survivor.run(Job{Verb: "sweep"})
	x.verify()
	if left := x.survivor.state().Groups.Overrides; left < kept || left > revived {
		x.t.Errorf("%d overrides are left, want %d to %d", left, kept, revived)
	}
}

// rebuildInAMove loses the journal, so that only the seals tell of the copies.
func (x *interruption) rebuildInAMove() {
	x.interrupt(Job{Verb: "drain", Node: x.servers[0]})
	redistest.Must(x.t, x.Directory.Client.FlushAll(x.t.Context()).Err())
	x.carryOn()
	x.survivor.awaitReady()
	x.wake()
}

// interrupt runs a job into the trap. It starts over if a slow victim loses its short lease on the way.
func (x *interruption) interrupt(job Job) {
	x.t.Helper()
	x.job = x.victim.begin(job, &Outcome{})
	redistest.Eventually(x.t, "the victim to halt", func() bool {
		select {
		case <-x.job.Done:
			if x.job.Error == nil {
				x.t.Fatalf("the %s never reached its step", job.Verb)
			}
			x.job = x.victim.begin(job, &Outcome{})
		default:
		}
		return x.victim.halted()
	})
}

// carryOn reads every key, which waits until the survivor has settled the victim's work, and then changes most.
func (x *interruption) carryOn() {
	x.t.Helper()
	x.read(x.survivor)
	x.write(0, interruptedKeys, 3, "second")
	x.write(1, interruptedKeys, 3, "")
	x.write(interruptedKeys, interruptedKeys+60, 1, "late")
}

// wake lets a stopped victim do all that it was about to.
func (x *interruption) wake() {
	x.t.Helper()
	if x.trap.Signal == syscall.SIGSTOP {
		x.victim.resume()
		// A rebuild has no job to wait for, but a mover's sessions take turns, and an add needs one.
		if x.job == nil {
			x.job = x.victim.begin(Job{Verb: "add", Node: x.servers[0]}, &Outcome{})
		}
		if err := await(x.job); errors.Is(err, errHung) {
			x.t.Fatal(err)
		}
	}
	x.verify()
}

// write sets every stride'th key from first up to end, or deletes them if version is empty.
func (x *interruption) write(first, end, stride int, version string) {
	x.t.Helper()
	var commands [][]string
	for i := first; i < end; i += stride {
		key := x.key(i)
		if version == "" {
			x.values[key], commands = "", append(commands, []string{"DEL", key})
		} else {
			x.values[key], commands = version+key, append(commands, []string{"SET", key, version + key})
		}
	}
	x.survivor.insist(commands)
}

func (x *interruption) read(p *process) {
	x.t.Helper()
	keys := slices.Sorted(maps.Keys(x.values))
	for i, reply := range p.insist(each("GET", keys)) {
		if want := replyValue(x.values[keys[i]]); reply != want {
			x.t.Fatalf("%s is %q, want %q", keys[i], reply, want)
		}
	}
}

func (x *interruption) verify() {
	x.t.Helper()
	x.read(x.survivor)
	if !x.victim.dead() {
		x.read(x.victim)
	}
	x.survivor.check()
}

func (x *interruption) wantOnlyLiveEntries() {
	x.t.Helper()
	naming, units := store.Naming{HashTag: x.Config.HashTag, Bits: x.Config.UnitBits}, map[store.Unit]bool{}
	for key, value := range x.values {
		if u, _ := naming.Unit([]byte(key)); value != "" {
			units[u] = true
		}
	}
	if entries := x.survivor.state().Entries; entries != int64(len(units)) {
		x.t.Errorf("the directory has %d entries for %d units", entries, len(units))
	}
}
