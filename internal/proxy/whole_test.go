package proxy_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

func TestAFullScanReturnsEveryKeyWhileKeysMove(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"", "string"} {
		t.Run("type "+kind, func(t *testing.T) {
			t.Parallel()
			rig := proxytest.New(t, 3)
			p, other := rig.Start(), rig.Start()
			p.Fill(0, 3000)
			p.Client.MSet(t.Context(), "other", "v")
			p.Client.RPush(t.Context(), "key:list", "v")
			seen := map[string]bool{}
			for cursor, calls := uint64(0), 0; cursor != 0 || calls == 0; calls++ {
				if calls == 12 { // the first node is behind the scan, and the last ahead of it
					if report, err := other.Drain(2, mover.MoveOptions{}); err != nil || report.Moved < 900 {
						t.Fatal(report, err)
					}
				}
				keys, next, err := []*proxytest.Proxy{p, other}[calls%2].Client.ScanType(t.Context(), cursor, "key:*", 100, kind).Result()
				if cursor = next; err != nil {
					t.Fatal(err)
				}
				for _, key := range keys {
					seen[key] = true
				}
			}
			if want := 3001 - min(len(kind), 1); len(seen) != want || seen["other"] {
				t.Errorf("saw %d keys, want %d", len(seen), want)
			}
		})
	}
}

func TestAScanThatCannotBeCompletedSaysSo(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	p := rig.Start()
	p.Fill(0, 100)
	_, cursor := p.Client.Scan(t.Context(), 0, "", 1).Val()
	rig.Directory.Client.HIncrBy(t.Context(), "ideaproxy:{alpha}:meta", "moves", 20_000)
	p.Dial().Want(fmt.Sprint("SCAN ", cursor), "-ERR too many keys have moved")
}

func TestKeyspaceCommandsSeeThePoolAndNotItsDirectory(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	rig.Config.Directory = rig.Nodes[0].URL()
	p := rig.Start()
	c := p.Dial()
	c.Want("RANDOMKEY", "$-1")
	p.Fill(0, 6)
	generation := p.Pool().View().Generation
	c.Want("DBSIZE", ":6")
	c.Want("KEYS *", "*6")
	c.Want("SCAN 0 COUNT 1000", "*2\r\n$1\r\n0\r\n*6")
	c.Want("WAIT 0 0", ":0")
	c.Want("WAIT 1 10", ":0")
	drawn := map[string]bool{}
	for range 200 {
		drawn[c.Do("RANDOMKEY")] = true
	}
	if len(drawn) != 6 {
		t.Errorf("drew %v", drawn)
	}
	c.Want("FLUSHALL ASYNC", "+OK")
	c.Want("DBSIZE", ":0")
	if s := p.Pool().Status(t.Context()); s.Entries != 0 || p.Pool().View().Generation != generation {
		t.Errorf("%d entries are left, or the directory was flushed too", s.Entries)
	}
	rig.Nodes[2].Kill()
	for _, command := range []string{"DBSIZE", "KEYS *", "SCAN 0", "FLUSHDB"} {
		c.Want(command, "-ERR ")
	}
}

func TestScriptsAndFunctionsReachNodesThatComeLater(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	first := rig.Start()
	ctx := t.Context()
	loaded := first.Client.ScriptLoad(ctx, "return 'loaded'").Val()
	first.Client.Eval(ctx, "return 1", []string{"k"})
	first.Client.FunctionLoad(ctx, "#!lua name=lib\nredis.register_function('f', function() return 'called' end)")
	first.Close()

	p := rig.Start()
	p.Add()
	rig.Nodes[0].Restart()
	const evaluated = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db"
	for _, n := range rig.Nodes {
		direct := proxytest.Dial(t, n.Addr)
		direct.Await("FCALL f 0", proxytest.Bulk("called"))
		direct.Want("SCRIPT EXISTS "+loaded+" "+evaluated, "*2\r\n:1\r\n:1")
	}
	c := p.Dial()
	c.Want("SCRIPT FLUSH", "+OK")
	c.Want("FUNCTION DELETE lib", "+OK")
	c.Want("EVALSHA "+loaded+" 1 k", "-NOSCRIPT")
	for _, n := range append(rig.Nodes, p.Add()) {
		direct := proxytest.Dial(t, n.Addr)
		direct.Want("SCRIPT EXISTS "+loaded, "*1\r\n:0")
		direct.Want("FUNCTION LIST LIBRARYNAME lib", "*0")
	}
}

func TestAScriptThatWouldSeeOnlyOneNodeIsRefused(t *testing.T) {
	t.Parallel()
	p := proxytest.New(t, 2).Start()
	c := p.Dial()
	const source = "return(redis.call('get',ARGV[1]))"
	c.Want("EVAL "+source+" 0 k", "-ERR this script may use keys")
	c.Want("EVALSHA "+p.Client.ScriptLoad(t.Context(), source).Val()+" 0 k", "-ERR this script may use keys")
	c.Want("EVAL return(redis.call(ARGV[1],ARGV[2])) 0 get k", "-ERR this script may use keys")
	c.Want("EVAL a='--';redis.call('flushdb') 1 k", "-ERR this script calls a command on the whole database")
	c.Want("EVAL return(#redis.call('time'))--redis.call('get','k') 0", ":2")
}

func TestScriptKillReachesTheBusyNode(t *testing.T) {
	t.Parallel()
	p := proxytest.New(t, 2, "--busy-reply-threshold", "1").Start()
	spinner := p.Dial()
	spinner.SendRaw("EVAL 'while true do end' 1 k\r\n")
	p.Dial().Await("SCRIPT KILL", "+OK")
	spinner.Expect("-ERR Script killed")
}

func TestCommandsOfOtherServersAreRoutedByTheirKeySpecs(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2, "--rename-command", "ZUNIONSTORE", "NEW.UNION", "--rename-command", "SAVE", "NEW.SAVE")
	c := apart(t, rig, "ZADD a 1 x", "ZADD b 2 y").Dial()
	c.Want("new.union both 2 a b", ":2")
	c.Want("ZCARD both", ":2")
	c.Want("NEW.SAVE", "-ERR ideaproxy does not support")
	c.Want("NEW.NOSUCH k", "-ERR unknown command 'NEW.NOSUCH'")
}

func TestProtocolsMixOnOneConnectionToTheNode(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2, "--requirepass", "pw")
	rig.Config.RedisAuth, rig.Options.Threads = "pw", 1
	p := rig.Start()
	old, modern := p.Dial(), p.Dial()
	old.Want("AUTH pw", "+OK")
	modern.Want("HELLO 3 AUTH default wrong", "-WRONGPASS")
	modern.Want("HELLO 3 AUTH default pw SETNAME app", "%7")
	modern.Want("GET k", "_")
	old.Want("ZADD z 1.5 m", ":1")
	for range 100 {
		old.SendRaw("ZSCORE z m\r\nMGET z none\r\n")
		modern.SendRaw("ZSCORE z m\r\nMGET z none\r\n")
	}
	for range 100 {
		if got := old.Receive() + old.Receive() + modern.Receive() + modern.Receive(); got != "$3\r\n1.5\r\n*2\r\n$-1\r\n$-1\r\n,1.5\r\n*2\r\n_\r\n_\r\n" {
			t.Fatalf("got %q", got)
		}
	}
	modern.Want("RESET", "+RESET")
	modern.Want("GET k", "-NOAUTH")
}

func TestClientAndInfoDescribeTheProxy(t *testing.T) {
	t.Parallel()
	p := proxytest.New(t, 1, "--maxmemory-policy", "allkeys-lru").Start()
	subscriber := p.Dial()
	subscriber.Want("CLIENT SETNAME listener", "+OK")
	subscriber.Want("SUBSCRIBE a", "*3")
	if info, err := p.Client.ClientInfo(t.Context()).Result(); err != nil || !strings.HasPrefix(info.LibName, "go-redis") {
		t.Errorf("%+v, %v", info, err)
	}
	c := p.Dial()
	if list := c.Do("CLIENT", "LIST", "TYPE", "pubsub"); strings.Count(list, "id=") != 1 || !strings.Contains(list, " name=listener ") {
		t.Errorf("%q", list)
	}
	info := strings.Fields(c.Do("INFO"))
	for _, field := range []string{"loading:0", "role:master", "maxmemory_policy:allkeys-lru"} {
		if !slices.Contains(info, field) {
			t.Errorf("no %s in %q", field, info)
		}
	}
	c.Want("SELECT 1", "-ERR DB index")
}

func TestAPipelineOnOneKeyKeepsItsOrder(t *testing.T) {
	t.Parallel()
	c := proxytest.New(t, 4).Start().Dial()
	c.SendRaw(strings.Repeat("SET k v\r\nDEL k\r\nEXISTS k\r\n", 1000) + "PING\r\nQUIT\r\n")
	for range 1000 {
		if got := c.Receive() + c.Receive() + c.Receive(); got != "+OK\r\n:1\r\n:0\r\n" {
			t.Fatalf("got %q", got)
		}
	}
	c.Expect("+PONG")
	c.Expect("+OK")
	c.ExpectClosed()
}
