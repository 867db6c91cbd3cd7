package mover_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// fromTheFuture makes a node's dumps those of a release that no other node can read.
func fromTheFuture(t *testing.T, s *redistest.Server) string {
	s.Client.Set(t.Context(), "sample", "v", 0)
	sample := s.Client.Dump(t.Context(), "sample").Val()
	s.Client.Del(t.Context(), "sample")
	const footer = len("vv") + len("checksum") + len("\r\n")
	version := []byte(sample[len(sample)-footer+2:][:2])
	return relayReplies(t, s.Addr, func() func([]byte) []byte {
		return func(reply []byte) []byte {
			if at := len(reply) - footer; at > 0 && bytes.HasPrefix(reply[at:], version) {
				reply[at+1] = 1
			}
			return reply
		}
	})
}

func TestKeysMoveToANodeThatCannotReadTheirDumps(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	rig.Config.Servers[0].Addr = fromTheFuture(t, rig.Nodes[0])
	p := rig.Start()
	p.Fill(0, 100)
	c := p.Dial()
	c.Want("XADD stream 1-1 f v", "$3")
	c.Want("ZADD gathered 0.1 m", ":1")
	c.Want("PEXPIRE stream 1000000", ":1")
	older := p.Add()
	c.Want("SETRANGE {there} 10 x", ":")
	redistest.Must(t, p.Move("{there}", 1))

	c.Want("ZUNIONSTORE {there} 1 gathered", ":1")
	must(p.Drain(0, mover.MoveOptions{}))
	p.Verify(0, 100)
	c.Want("XRANGE stream - +", "*1\r\n*2\r\n$3\r\n1-1")
	c.Want("PERSIST stream", ":1")
	if stats := older.Client.Info(t.Context(), "commandstats").Val(); !strings.Contains(stats, "cmdstat_xadd") {
		t.Errorf("the keys were restored after all: %s", stats)
	}
}
