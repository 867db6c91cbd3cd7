package proxy_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

// apart starts a proxy over nodes that each hold what their command wrote.
func apart(t *testing.T, rig *proxytest.Rig, commands ...string) *proxytest.Proxy {
	for i, command := range commands {
		proxytest.Dial(t, rig.Nodes[i].Addr).Want(command, "")
	}
	return rig.Start()
}

func wantOn(t *testing.T, rig *proxytest.Rig, node int, keys ...string) {
	t.Helper()
	for _, key := range keys {
		if holders := rig.Holders(key); !slices.Equal(holders, []int{node}) {
			t.Errorf("%s is on nodes %v, want %d", key, holders, node)
		}
	}
}

func nodeInfo(t *testing.T, rig *proxytest.Rig, section, field string) (total int64) {
	for _, n := range rig.Nodes {
		total += node.Info(n.Client.Info(t.Context(), section).Val()).Int(field)
	}
	return total
}

func TestTheSmallerKeyGoesToTheLargerAndBothToATag(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	c := apart(t, rig, "SET small 1 EX 1000", "SETRANGE large 9999 x", "SET {t} 1").Dial()
	c.Want("BITOP OR new small large", ":10000")
	wantOn(t, rig, 1, "small", "large", "new")
	c.Want("TTL small", ":")
	c.Want("COPY large {t}copy", ":1")
	wantOn(t, rig, 2, "large", "{t}copy")
}

func TestNewKeysAreClaimedBesideTheOthersWithoutAMove(t *testing.T) {
	proxytest.PerKeyOnly(t, "choice of node for a new key")
	t.Parallel()
	rig := proxytest.New(t, 4)
	rig.Config.NoGather = true
	c := rig.Start().Dial()
	for i := range 50 {
		c.Send("SADD", fmt.Sprint("a", i), "m")
		c.Send("SUNIONSTORE", fmt.Sprint("b", i), fmt.Sprint("a", i), fmt.Sprint("none", i), fmt.Sprintf("{t%d}", i))
	}
	for range 100 {
		c.Expect(":1")
	}
	if counts := rig.Counts(); slices.Min(counts) < 20 {
		t.Errorf("nodes hold %v", counts)
	}
}

func TestWhatCannotBeGatheredSaysWhy(t *testing.T) {
	t.Parallel()
	for cure, c := range map[string]struct {
		a, b  string
		setUp func(*proxytest.Rig)
	}{
		"different hash tags": {"{a}", "{b}", func(*proxytest.Rig) {}},
		"gather is off":       {"a", "b", func(r *proxytest.Rig) { r.Config.NoGather = true }},
		"unit_bits":           {"a", "b", func(r *proxytest.Rig) { r.Config.UnitBits = 24 }},
		"gather_max_bytes":    {"a", "b", func(r *proxytest.Rig) { r.Config.GatherMaxBytes = 10 }},
	} {
		rig := proxytest.New(t, 2)
		c.setUp(rig)
		conn := apart(t, rig, "SET "+c.a+" 1", "SET "+c.b+" 2").Dial()
		if got := conn.Do("RENAME", c.a, c.b); !strings.HasPrefix(got, "-CROSSSLOT ") || !strings.Contains(got, cure) {
			t.Errorf("got %q, want %s", got, cure)
		}
		conn.Want("MULTI", "+OK")
		conn.Want("DEL "+c.a+" "+c.b, "+QUEUED")
		conn.Want("EXEC", "-CROSSSLOT ")
		conn.Want("EXISTS "+c.a+" "+c.b, ":2")
	}
}

func TestRebalanceLeavesGatheredKeysUnlessTold(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	p := apart(t, rig, "MSET a 1 b 1", "MSET c 1 d 1")
	p.Dial().Want("MSETNX a 2 b 2 c 2 d 2", ":0")
	if report, err := p.Rebalance(mover.MoveOptions{}); report.Moved != 0 || report.Pinned != 4 {
		t.Errorf("%+v, %v", report, err)
	}
	if report, err := p.Rebalance(mover.MoveOptions{Pinned: true}); report.Moved != 2 {
		t.Errorf("%+v, %v", report, err)
	}
}

func TestRaceGathersThatWantEachOthersKeysAllFinish(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 4)
	proxies := []*proxytest.Proxy{rig.Start(), rig.Start()}
	const accounts, clients, each = 24, 6, 40
	var keys []string
	for i := range accounts {
		keys = append(keys, proxytest.Key(i))
		proxies[0].Client.Set(t.Context(), keys[i], 0, 0)
	}
	var transfers sync.WaitGroup
	for client := range clients {
		transfers.Go(func() {
			for i := range each {
				if _, err := proxies[client%2].Client.TxPipelined(t.Context(), func(tx redis.Pipeliner) error {
					tx.Incr(t.Context(), keys[(i+client)%accounts])
					tx.IncrBy(t.Context(), keys[(i*7+client*5)%accounts], 1000)
					return nil
				}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	transfers.Wait()
	sum := `local sum = 0 for _, k in ipairs(KEYS) do sum = sum + redis.call('GET', k) end return sum`
	if total, err := proxies[1].Client.Eval(t.Context(), sum, keys).Int(); total != clients*each*1001 {
		t.Errorf("the total is %d, %v", total, err)
	}
}

func TestPinPrefixesKeepAScriptsUndeclaredKeysTogether(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	rig.Config.PinPrefixes = []string{"q:"}
	p := rig.Start()
	c := p.Dial()
	for i := range 5 {
		c.Want("EVAL return(redis.call('SET','q:job:'..redis.call('RPUSH',KEYS[1],ARGV[1]),ARGV[1])) 1 q:ids "+fmt.Sprint(i+1), "+OK")
	}
	if _, err := p.Drain(rig.Holders("q:ids")[0], mover.MoveOptions{}); err != nil {
		t.Fatal(err)
	}
	c.Want("SORT q:ids DESC LIMIT 0 1 GET q:job:*", "*1\r\n$1\r\n5")
	c.Want("SORT q:ids GET job:*", "-CROSSSLOT ")
}

func TestTransactionsShareConnections(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	p := rig.Start()
	p.Fill(0, 10)
	var clients sync.WaitGroup
	for i := range 50 {
		c := p.Dial()
		clients.Go(func() {
			for n := range 20 {
				c.SendRaw(fmt.Sprintf("MULTI\r\nINCR n%d\r\nEXEC\r\n", i))
				if got := c.Receive() + c.Receive() + c.Receive(); got != fmt.Sprintf("+OK\r\n+QUEUED\r\n*1\r\n:%d\r\n", n+1) {
					t.Errorf("got %q", got)
				}
			}
		})
	}
	clients.Wait()
	if n := dataConnections(t, rig); n > 2*rig.Options.Threads {
		t.Errorf("%d connections", n)
	}
}

func dataConnections(t *testing.T, rig *proxytest.Rig) (n int) {
	for _, server := range rig.Nodes {
		n += strings.Count(server.Client.ClientList(t.Context()).Val(), "/data/")
	}
	return n
}

func TestWatchSeesAWriteThroughAnotherProxy(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	c, other := apart(t, rig, "SET watched 1", "SETRANGE large 9999 x").Dial(), rig.Start().Dial()
	exec := func(want string) {
		t.Helper()
		c.Want("MULTI", "+OK")
		c.Want("STRLEN large", "+QUEUED")
		c.Want("EXEC", want)
	}
	c.Want("WATCH watched", "+OK")
	exec("*1\r\n:10000") // the gather must spare the watched key, small as it is
	c.Want("WATCH watched absent", "+OK")
	other.Want("SET absent v", "+OK")
	exec("*-1")
	exec("*1")
}

func TestRaceAWatchDoesNotStayBehindOnTheOldNode(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	c := p.Dial()
	c.Want("WATCH k", "+OK") // absent, so the old node sees no deletion either
	p.Add()
	if _, err := p.Drain(0, mover.MoveOptions{}); err != nil {
		t.Fatal(err)
	}
	p.Dial().Want("SET k theirs", "+OK")
	c.Want("MULTI", "+OK")
	c.Want("SET k ours", "+QUEUED")
	c.Want("EXEC", "*-1")
	c.Want("GET k", proxytest.Bulk("theirs"))
}
