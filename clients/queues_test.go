//go:build clients

package clients

import (
	"encoding/json"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

const (
	workers = 3
	backlog = 40 // jobs kept waiting, so that a drain finds the workers busy
)

func TestRQ(t *testing.T) {
	// -B keeps bytecode out of testdata.
	testQueue(t, startPool(t), "rq:queue:default", python, "-B", "testdata/rq_app.py")
}

func TestBullMQ(t *testing.T) {
	testQueue(t, startPool(t, "bull:jobs:"), "bull:jobs:meta", "node", "testdata/bullmq-app.js")
}

// testQueue drains the node of a queue's key under busy workers, then the node on which idle ones block.
func testQueue(t *testing.T, p pool, key string, command ...string) {
	a := &app{t: t, pool: p, ledger: redistest.Start(t), command: command}
	a.producer = a.start("produce")
	for range workers {
		a.start("work")
	}

	a.work(backlog)
	var holders []int
	a.busyUntil("the queue's key", func() bool {
		holders = p.rig.Holders(key)
		return len(holders) == 1
	})
	drained := make(chan error, 1)
	go func() {
		_, err := p.Drain(holders[0], mover.MoveOptions{})
		drained <- err
	}()
	a.busyUntil("the drain", func() bool { return len(drained) > 0 })
	equal(t, <-drained, nil)
	a.work(backlog)
	a.finish()

	var blocked []int
	redistest.Eventually(t, "a worker to block", func() bool {
		blocked = p.blockedOn(t)
		return len(blocked) > 0
	})
	_, err := p.Drain(blocked[0], mover.MoveOptions{})
	equal(t, err, nil)
	a.work(backlog)
	a.finish()

	counts := p.rig.Counts()
	equal(t, []int64{counts[holders[0]], counts[blocked[0]]}, []int64{0, 0})
	p.Verify(0, filled)
	p.checkDirectory(t)
	t.Logf("%d jobs, each run once", a.sent)
}

// app is a program with three roles. "produce" queues a job for each number on its input. "work" squares
// them, and counts each run in the ledger. "report" prints what the queue itself has recorded.
type app struct {
	t        *testing.T
	pool     pool
	ledger   *redistest.Server // outside the pool, so that a fault cannot erase its own trace
	command  []string
	producer io.Writer
	sent     int
}

func (a *app) args(role string) []string {
	return slices.Concat(a.command[1:], []string{role, "redis://" + a.pool.Addr().String(), a.ledger.URL()})
}

// start runs a role, which must last as long as the test, and returns its input.
func (a *app) start(role string) io.Writer {
	ctx := a.t.Context()
	cmd := exec.CommandContext(ctx, a.command[0], a.args(role)...)
	cmd.Stdout = a.t.Output()
	cmd.Stderr = cmd.Stdout
	cmd.WaitDelay = 5 * time.Second // a forked child may still hold the output
	input, err := cmd.StdinPipe()
	equal(a.t, err, nil)
	equal(a.t, cmd.Start(), nil)
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		if err := cmd.Wait(); ctx.Err() == nil {
			a.t.Errorf("%q ended early: %v", role, err)
		}
	}()
	a.t.Cleanup(func() { <-exited })
	return input
}

func (a *app) done() int { return int(result(a.t, a.ledger.Client.HLen(a.t.Context(), "runs"))) }

// busyUntil keeps the backlog full until cond holds.
func (a *app) busyUntil(what string, cond func() bool) {
	a.t.Helper()
	redistest.Eventually(a.t, what, func() bool {
		for end := a.done() + backlog; a.sent < end; {
			a.sent++
			_, err := fmt.Fprintln(a.producer, a.sent)
			equal(a.t, err, nil)
		}
		return cond()
	})
}

// work returns once n more jobs have run, with the backlog still full.
func (a *app) work(n int) {
	a.t.Helper()
	end := a.done() + n
	a.busyUntil("jobs to run", func() bool { return a.done() >= end })
}

// finish waits for the queue to empty, and checks that every job ran once and has its result.
func (a *app) finish() {
	a.t.Helper()
	redistest.Eventually(a.t, "every job to run", func() bool { return a.done() >= a.sent })
	var report struct {
		Results    map[int]int
		Unfinished int
	}
	redistest.Eventually(a.t, "the queue to record every job as finished", func() bool {
		report.Results = nil
		equal(a.t, json.Unmarshal([]byte(run(a.t, "", a.command[0], a.args("report")...)), &report), nil)
		return report.Unfinished == 0 && len(report.Results) == a.sent
	})
	runs := result(a.t, a.ledger.Client.HGetAll(a.t.Context(), "runs"))
	for n := 1; n <= a.sent; n++ {
		if times := runs[strconv.Itoa(n)]; times != "1" || report.Results[n] != n*n {
			a.t.Errorf("job %d ran %q times, with the result %d", n, times, report.Results[n])
		}
	}
}
