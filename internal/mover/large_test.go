package mover_test

import (
	"slices"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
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
