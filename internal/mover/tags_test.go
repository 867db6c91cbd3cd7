package mover_test

import (
	"fmt"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

const jobs = 8

// startQueue enqueues jobs as asynq does, on n0 of a pool that has no hash_tag.
func startQueue(t *testing.T) (*proxytest.Rig, *proxytest.Proxy) {
	rig := proxytest.New(t, 1)
	rig.Config.HashTag = ""
	p := rig.Start()
	for i := range jobs {
		must(p.Client.Eval(t.Context(), "redis.call('HSET', KEYS[1], 'id', ARGV[1]) return redis.call('LPUSH', KEYS[2], ARGV[1])",
			[]string{fmt.Sprint("{q}:t:", i), "{q}:pending"}, i).Result())
	}
	p.Add()
	return rig, p
}

func wantJobs(t *testing.T, p *proxytest.Proxy) {
	t.Helper()
	for i := range jobs {
		id, err := p.Client.Eval(t.Context(), "return redis.call('HGET', '{q}:t:' .. redis.call('RPOP', KEYS[1]), 'id')", []string{"{q}:pending"}).Int()
		if err != nil || id != i {
			t.Fatalf("job %d: got %d, %v", i, id, err)
		}
	}
}

func TestAMoveThatWouldPartKeysWithOneTagStops(t *testing.T) {
	t.Parallel()
	rig, p := startQueue(t)
	rig.AwaitLog("a script uses a key with braces")
	_, rebalance := p.Rebalance(mover.MoveOptions{})
	_, drain := p.Drain(0, mover.MoveOptions{})
	for _, err := range []error{rebalance, drain, p.Move("{q}:pending", 1)} {
		wantError(t, err, `set hash_tag: "{}"`)
	}
	wantJobs(t, p)
}

func TestTheCureLetsTheKeysMoveTogether(t *testing.T) {
	t.Parallel()
	rig, p := startQueue(t)
	p.Close()
	rig.Directory.Client.Del(t.Context(), "ideaproxy:{alpha}:meta")
	rig.Config.HashTag = "{}"
	p = rig.Start()
	must(p.Drain(0, mover.MoveOptions{}))
	wantJobs(t, p)
}

func TestKeysWithBracesMoveIfAloneOrIfTheOperatorSaysSo(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	rig.Config.HashTag = ""
	p := rig.Start()
	p.Dial().Want("MSET {a} v {b}x v {}x v {}y v {c}x v {c}y v", "+OK")
	p.Add()
	for _, key := range []string{"{a}", "{b}x", "{}x"} {
		if err := p.Move(key, 1); err != nil {
			t.Error(err)
		}
	}
	must(p.Drain(0, mover.MoveOptions{Consent: mover.Consent{SplitTags: true}}))
	p.Dial().Want("EXISTS {a} {b}x {}x {}y {c}x {c}y", ":6")
}

func TestAGatherLeavesAScriptsKeysBesideTheirTag(t *testing.T) {
	t.Parallel()
	_, p := startQueue(t)
	c := p.Dial()
	c.Want("MSETNX {r}:a v {r}:b v", ":1")
	c.Want("SETRANGE large 100000 x", ":")
	for _, key := range []string{"large", "{r}:a", "{r}:b"} {
		p.Must(func(m *mover.Mover) error { return m.Move(t.Context(), key, "n1", mover.Consent{SplitTags: true}) })
	}
	c.Want("COPY {q}:pending large", ":0")
	c.Want("COPY {q}:pending {r}:a", "-CROSSSLOT moving {")
	wantJobs(t, p)
}
