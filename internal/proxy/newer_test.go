package proxy_test

import (
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// needCommand skips a test unless every node has a command, or a subcommand such as "client|no-touch".
func needCommand(t *testing.T, rig *proxytest.Rig, name string) {
	for _, n := range rig.Nodes {
		if proxytest.Dial(t, n.Addr).Do("COMMAND", "INFO", name) == "*1\r\n$-1\r\n" {
			t.Skip("a node has no", name)
		}
	}
}

// On Redis 7.0 most of these are errors, and must be its errors.
func TestWhatTheNodesTakeThePoolTakes(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"2", "3"} {
		rig, oracle := proxytest.New(t, 3), redistest.Start(t)
		for _, n := range rig.Nodes {
			if n.Client.Do(t.Context(), "COMMAND", "COUNT").Val() != oracle.Client.Do(t.Context(), "COMMAND", "COUNT").Val() {
				t.Skip("the servers are of different versions")
			}
		}
		c := twins{t, rig.Start().Dial(), proxytest.Dial(t, oracle.Addr)}
		c.hello(protocol)
		c.run("ZADD z 1.5 m", "ZRANK z m WITHSCORE", "ZREVRANK z m WITHSCORE", "ZRANK none m WITHSCORE", "ZRANK z m x", "ZRANK z", "GET a b",
			"MULTI", "ZRANK z m WITHSCORE", "EXEC",
			"WAITAOF 0 0 0", "WAITAOF 1 0 0", "WAITAOF x 0 0", "WAITAOF 0 0 -1", "WAITAOF 0",
			"CLIENT NO-TOUCH ON", "ZCARD z", "CLIENT NO-TOUCH x", "CLIENT NO-TOUCH", "CLIENT NO-TOUCH OFF", "CLIENT CAPA redirect",
			"MULTI", "CLIENT NO-TOUCH OFF", "EXEC",
			"SCRIPT LOAD return(1)", "SCRIPT SHOW 930269f31393d0be681588b6ab08dccee7d6bb67", "OBJECT nosuch z", "XINFO nosuch",
			"HSET h f v", "HPEXPIREAT h 99999999999999 FIELDS 1 f", "HPEXPIRETIME h FIELDS 1 f", "MSETEX 2 a 1 b 2", "MGET a b")
	}
}

// The nodes may be of different versions.
func TestANewerFormGetsTheAnswerOfItsKeysNode(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 4)
	p := rig.Start()
	c := p.Dial()
	for i := range 20 {
		c.Want("ZADD "+proxytest.Key(i)+" 1 m", ":1")
	}
	for i, n := range rig.Nodes {
		key := rig.KeyOn(i)
		twins{t, c, proxytest.Dial(t, n.Addr)}.run("ZRANK "+key+" m WITHSCORE", "HPEXPIRETIME "+key+" FIELDS 1 f")
	}
}

func TestNoTouchHoldsForOneClientOfASharedConnection(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1, "--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", "0", "--lfu-decay-time", "0")
	needCommand(t, rig, "client|no-touch")
	rig.Options.Threads = 1
	p := rig.Start()
	quiet, other := p.Dial(), p.Dial()
	quiet.Want("SET k v", "+OK")
	quiet.Want("CLIENT NO-TOUCH ON", "+OK")
	for _, step := range []struct {
		c       *proxytest.Conn
		touches bool
	}{{quiet, false}, {other, true}, {quiet, false}} {
		before := other.Do("OBJECT", "FREQ", "k")
		step.c.Want("GET k", "$1")
		if after := other.Do("OBJECT", "FREQ", "k"); (after != before) != step.touches {
			t.Errorf("%q became %q; want a change: %v", before, after, step.touches)
		}
	}
}

func TestWaitAOFCoversTheClientsWritesOnEveryNode(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2, "--appendonly", "yes", "--appendfsync", "always")
	needCommand(t, rig, "waitaof")
	p := rig.Start()
	c := p.Dial()
	p.Fill(0, 10)
	c.Want("WAITAOF 1 0 0", "*2\r\n:1\r\n:0")
	redistest.Must(t, rig.Nodes[1].Client.ConfigSet(t.Context(), "appendfsync", "no").Err())
	p.Fill(0, 10)
	c.Want("WAITAOF 1 0 50", "*2\r\n:0\r\n:0")
	c.Want("DBSIZE", ":10")
}
