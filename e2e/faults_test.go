package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// target is what a fault strikes. Faults overlap only on different kinds of target.
type target int

const (
	aProxy target = iota
	aDirectoryLink
	aNodeLink
	theDirectory
	targets
)

type fault struct {
	name   string
	target target
	inject func(*round) (undo func())
}

var faults = []fault{
	{"kill proxy", aProxy, (*round).killProxy},
	{"stop proxy", aProxy, (*round).stopProxy},
	{"kill mover", aProxy, trapMover(syscall.SIGKILL)},
	{"stop mover", aProxy, trapMover(syscall.SIGSTOP)},
	{"cut directory link", aDirectoryLink, onDirectoryLink((*redistest.Relay).Cut)},
	{"hold directory link", aDirectoryLink, onDirectoryLink((*redistest.Relay).Hold)},
	{"hold directory replies", aDirectoryLink, onDirectoryLink((*redistest.Relay).HoldReplies)},
	{"cut node link", aNodeLink, onNodeLink((*redistest.Relay).Cut)},
	{"hold node link", aNodeLink, onNodeLink((*redistest.Relay).Hold)},
	{"hold node replies", aNodeLink, onNodeLink((*redistest.Relay).HoldReplies)},
	{"hold open node connections", aNodeLink, onNodeLink((*redistest.Relay).HoldOpen)},
	{"node lacks replicas", aNodeLink, refuseWrites("min-replicas-to-write")},
	{"node is full", aNodeLink, refuseWrites("maxmemory")},
	{"flush directory, and hold the scan", theDirectory, (*round).flushAndHoldScan},
	{"restart directory empty", theDirectory, (*round).restartEmpty},
	{"restart directory from snapshot", theDirectory, (*round).restartFromSnapshot},
	{"start proxy while directory is down", theDirectory, (*round).startWithoutDirectory},
	{"flush directory", theDirectory, (*round).flush},
}

func (r *round) killProxy() func() {
	i := r.choose("proxy", len(r.proxies))
	r.proxies[i].kill()
	return func() { r.restart(i) }
}

func (r *round) stopProxy() func() {
	p := r.proxies[r.choose("proxy", len(r.proxies))]
	p.stop()
	return p.resume
}

// trapMover halts the proxy that last got a job, if it soon reaches a random step.
func trapMover(signal syscall.Signal) func(*round) func() {
	steps := append(slices.Clone(moveSteps), mover.Listed, mover.SweepMarked, mover.Scanned)
	return func(r *round) func() {
		r.mu.Lock()
		i := r.operating
		r.mu.Unlock()
		p, step := r.proxies[i], steps[r.rng.IntN(len(steps))]
		redistest.Must(r.t, await(p.arm(Trap{step, signal})))
		for start := time.Now(); !p.halted() && time.Since(start) < 300*time.Millisecond; {
			time.Sleep(5 * time.Millisecond)
		}
		r.note(fmt.Sprintf("p%d has a trap at %s", i, step))
		return func() {
			if p.halted() {
				r.count("movers halted", 1)
			}
			disarm := p.arm(Trap{})
			redistest.Eventually(r.t, "the trap to be disarmed", func() bool {
				p.resume()
				return len(disarm.Done) > 0
			})
			if (<-disarm.Done).Error != nil {
				r.restart(i)
			}
		}
	}
}

func onDirectoryLink(fail func(*redistest.Relay)) func(*round) func() {
	return func(r *round) func() {
		relay := r.directoryLinks[r.choose("proxy", len(r.directoryLinks))]
		fail(relay)
		return relay.Heal
	}
}

func onNodeLink(fail func(*redistest.Relay)) func(*round) func() {
	return func(r *round) func() {
		relay := r.nodeLinks[r.choose("node", len(r.nodeLinks))]
		fail(relay)
		return relay.Heal
	}
}

func (r *round) restartEmpty() func() {
	r.Directory.Kill()
	if err := os.Remove(r.dumpFile); !errors.Is(err, fs.ErrNotExist) {
		redistest.Must(r.t, err)
	}
	return r.Directory.Restart
}

// startWithoutDirectory leaves a proxy that the next generation has never heard of. In a grouped pool it serves by the seals.
func (r *round) startWithoutDirectory() func() {
	undo := r.restartEmpty()
	i := r.sealer()
	r.restart(i)
	r.proxies[i].state() // which it gives once it has started
	return undo
}

// sealer returns the proxy whose link to the directory the seals name, or else any. No other would take them for its own at its start.
func (r *round) sealer() int {
	for _, n := range r.Nodes {
		libraries, err := n.Client.Do(r.t.Context(), "FUNCTION", "LIST", "LIBRARYNAME", "ideaproxy_seal_0_owner", "WITHCODE").Result()
		redistest.Must(r.t, err)
		for i, link := range r.directoryLinks {
			if strings.Contains(fmt.Sprint(libraries), link.Addr+" ") {
				r.note(fmt.Sprintf("it strikes proxy %d", i))
				return i
			}
		}
	}
	return r.choose("proxy", len(r.proxies))
}

func (r *round) restartFromSnapshot() func() {
	r.snapshot()
	r.Directory.Kill()
	redistest.Must(r.t, os.WriteFile(r.dumpFile, r.snapshots[r.choose("snapshot", len(r.snapshots)-1)], 0o600))
	return r.Directory.Restart
}

func (r *round) flush() func() {
	r.snapshot()
	redistest.Must(r.t, r.Directory.Client.FlushAll(r.t.Context()).Err())
	return func() {}
}

func (r *round) snapshot() {
	dir, err := r.Directory.Client.ConfigGet(r.t.Context(), "dir").Result()
	redistest.Must(r.t, err)
	redistest.Must(r.t, r.Directory.Client.Save(r.t.Context()).Err())
	r.dumpFile = filepath.Join(dir["dir"], "dump.rdb")
	dump, err := os.ReadFile(r.dumpFile)
	redistest.Must(r.t, err)
	r.snapshots = append(r.snapshots, dump)
}

// choose draws a number below n, and logs it.
func (r *round) choose(what string, n int) int {
	i := r.rng.IntN(n)
	r.note(fmt.Sprintf("it strikes %s %d", what, i))
	return i
}

// refuseWrites sets a limit of one node to 1, which no write can meet.
func refuseWrites(setting string) func(*round) func() {
	return func(r *round) func() {
		n := r.Nodes[r.choose("node", len(r.Nodes))]
		set := func(value string) { redistest.Must(r.t, n.Client.ConfigSet(r.t.Context(), setting, value).Err()) }
		set("1")
		return func() { set("0") }
	}
}

// flushAndHoldScan keeps the pool serving from an empty directory, since no proxy gets its turn to scan.
func (r *round) flushAndHoldScan() func() {
	r.snapshot()
	r.LoseDirectory()
	return r.ReleaseScan
}
