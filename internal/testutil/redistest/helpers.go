package redistest

import (
	"cmp"
	"context"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/redisproc"
)

// waitTimeout is long because only a failing test waits it out.
const waitTimeout = 30 * time.Second

// Eventually polls cond until it holds, and fails the test after 30 seconds.
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	deadline := time.Now().Add(waitTimeout)
	for pause := time.Millisecond; !cond(); pause = min(2*pause, 20*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting after %v: %s", waitTimeout, what)
		}
		time.Sleep(pause)
	}
}

// FreeAddr returns a loopback address on which nothing listens. On Linux its
// TCP port is kept from other processes until the test ends.
func FreeAddr(t testing.TB) string {
	t.Helper()
	return reservePort(t).Addr()
}

func reservePort(t testing.TB) *redisproc.Port {
	t.Helper()
	port, err := redisproc.ReservePort()
	Must(t, err)
	t.Cleanup(port.Release)
	return port
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// BeforeLastOfPipeline has f run where another client's command might: after all but
// the last command of each of the client's pipelines that read hashes.
func BeforeLastOfPipeline(client redis.UniversalClient, f func()) { client.AddHook(pipelineHook(f)) }

type pipelineHook func()

func (pipelineHook) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (pipelineHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (f pipelineHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		last := len(cmds) - 1
		if last < 1 || cmds[0].Name() != "hgetall" {
			return next(ctx, cmds)
		}
		err := next(ctx, cmds[:last])
		f()
		return cmp.Or(err, next(ctx, cmds[last:]))
	}
}
