package mover_test

import (
	"slices"
	"sync"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// fillHash makes a hash of 3 MB.
func fillHash(c *proxytest.Conn, key string) {
	c.Send("EVAL", "for i = 1, 3000 do redis.call('HSET', KEYS[1], i, string.rep('x', 1000)) end return 1", "1", key)
	c.Expect(":1")
}

func TestALargeKeyIsReadWhileItMovesInPieces(t *testing.T) {
	t.Parallel()
	for _, key := range []string{"large", "{tag}large"} {
		rig := proxytest.New(t, 1)
		p, gate := rig.StartGated(env.Staged)
		c, writer := p.Dial(), p.Dial()
		fillHash(c, key)
		p.Fill(0, 20)
		to := p.Add("--proto-max-bulk-len", "1mb", "--client-query-buffer-limit", "2mb") // the whole would not pass
		drained := p.StartDrain(0)
		gate.Await()
		writer.Send("HSET", key, "new", "value")
		writer.Flush()
		c.Want("HLEN "+key, ":3000")
		c.Want("EXISTS "+key+" key:0", ":2")
		for i := range 20 {
			c.Want("APPEND "+proxytest.Key(i)+" more", ":")
		}
		if holders := rig.Holders(key); !slices.Equal(holders, []int{0}) {
			t.Errorf("during the copy %s is on %v", key, holders)
		}
		gate.Open()
		writer.Expect(":1")
		redistest.Must(t, drained())
		if fields := to.Client.HLen(t.Context(), key).Val(); fields != 3001 || to.Keys() != 21 {
			t.Errorf("the destination has %d fields, and %d keys", fields, to.Keys())
		}
	}
}

func TestAnUnfinishedCopyIsRemovedWithOrWithoutTheDirectory(t *testing.T) {
	t.Parallel()
	for _, loseDirectory := range []bool{false, true} {
		rig := proxytest.New(t, 1)
		p, gate := rig.StartGated(env.Staged)
		c := p.Dial()
		fillHash(c, "large")
		to := p.Add()
		other := rig.Start()
		drained := p.StartDrain(0)
		gate.Await()
		if loseDirectory {
			redistest.Must(t, rig.Directory.Client.FlushAll(t.Context()).Err())
		} else {
			redistest.Must(t, rig.Directory.Client.Del(t.Context(), "ideaproxy:{alpha}:lease").Err())
		}
		redistest.Eventually(t, "the unfinished copy to go", func() bool { return to.Client.Exists(t.Context(), keycopy.StagingKey).Val() == 0 })
		other.Dial().Await("HSET large new value", ":1")
		gate.Open()
		if drained() == nil {
			t.Error("the deposed drain succeeded")
		}
		other.Dial().Want("HLEN large", ":3001")
	}
}

func TestClientsDoNotSeeAnUnfinishedCopy(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	c := rig.Start().Dial()
	redistest.Must(t, rig.Nodes[0].Client.Set(t.Context(), keycopy.StagingKey, "part", 0).Err())
	c.Want("DBSIZE", ":0")
	c.Want("KEYS *", "*0")
	c.Want("SCAN 0", "*2\r\n$1\r\n0\r\n*0")
}

// startLongCopy stops the move of a large key to the last node after each piece. next lets it make one more.
func startLongCopy(t *testing.T, rig *proxytest.Rig) (next func(), finish func() error) {
	t.Helper()
	staged, free := make(chan struct{}), make(chan struct{})
	rig.Options.Tuning.OnStep = func(step mover.Step) {
		if step == env.Staged {
			select {
			case staged <- struct{}{}:
			case <-free:
			}
		}
	}
	p := rig.Start()
	rig.Options.Tuning.OnStep = nil
	release := sync.OnceFunc(func() { close(free) })
	t.Cleanup(release)
	done := make(chan error, 1)
	go func() { done <- p.Move("large", len(rig.Nodes)-1) }()
	return func() { <-staged }, func() error {
		release()
		return <-done
	}
}

func TestGathersGoOnDuringALongCopy(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Options.Tuning.PieceBytes = 2000
	p := rig.Start()
	c := p.Dial()
	place(t, p, 0, "large", "a")
	place(t, p, 1, "b")
	c.Want("DEL large", ":1")
	fillHash(c, "large")
	next, finish := startLongCopy(t, rig)
	next()

	counted := make(chan int64, 1)
	go func() { counted <- p.Client.DBSize(t.Context()).Val() }()
	gathered := make(chan error, 1)
	go func() { gathered <- p.Client.Rename(t.Context(), "a", "b").Err() }()
	for pieces := 0; len(gathered) == 0; pieces++ {
		if pieces == 100 { // of some 200
			t.Fatal("the gather waits for the copy")
		}
		next()
	}
	redistest.Must(t, <-gathered)
	if holders := rig.Holders("large"); !slices.Equal(holders, []int{0}) {
		t.Errorf("during the copy the key is on %v", holders)
	}
	redistest.Must(t, finish())
	if keys := <-counted; keys != 2 { // it waited for the copy, and so for the rename
		t.Errorf("DBSIZE is %d", keys)
	}
	c.Want("HLEN large", ":3000")
	wantSound(t, p)
}
