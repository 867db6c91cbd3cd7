package proxy_test

import (
	"crypto/sha1"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// In a template K is any key, T a key of one hash tag, V a value and N a small number.
// None has a reply that depends on time, chance or the order of a hash table.
var singleNodeTemplates = strings.Split(`GET K|GET K|SET K V|SET K V NX|SET K V XX GET|SETNX K V|GETDEL K|GETSET K V|APPEND K V
STRLEN K|GETRANGE K N N|SETRANGE K N V|INCR K|INCRBY K V|INCRBYFLOAT K N|SETEX K 9999 V|GETEX K PERSIST|PERSIST K
EXPIREAT K 9999999999|EXPIRE K 0|TYPE K|SETBIT K N 1|BITCOUNT K|BITFIELD K INCRBY u4 0 N|PFADD K V|PFCOUNT K
LPUSH K V V|RPUSHX K V|LPOP K|RPOP K N|LRANGE K 0 -1|LINDEX K N|LSET K N V|LTRIM K N -1|LPOS K V|SORT K ALPHA|LMPOP 1 K LEFT
HSET K V V|HGET K V|HDEL K V|HLEN K|HMGET K V V|HINCRBY K V N|HSTRLEN K V
SADD K V V|SREM K V|SCARD K|SMISMEMBER K V V|SINTERCARD 1 K
ZADD K N V|ZINCRBY K N V|ZRANGE K 0 -1 WITHSCORES|ZSCORE K V|ZPOPMIN K|ZRANK K V|ZUNION 1 K|ZUNION N K
XADD K N-1 V V|XRANGE K - +|XLEN K|XREAD STREAMS K 0|XGROUP CREATE K g 0 MKSTREAM|XPENDING K g|OBJECT FREQ K|OBJECT nosuch K
GEOADD K N N V|GEOPOS K V|MGET K|MGET K K K K K|MSET K V K V K V|MSET K V K|DEL K|DEL K K K|UNLINK K K|EXISTS K K K K|TOUCH K K
SET T V|LPUSH T V|SADD T V|RENAME T T|LMOVE T T LEFT RIGHT|SUNIONSTORE T T T|MSETNX T V T V|COPY T T
PING|PING V|ECHO V|GET|SET K|GET K K|NOSUCH K V|SELECT 0`, "\n")

var poolWideTemplates = strings.Split(`RENAME K K|RENAMENX K K|COPY K K|COPY K K DB 0 REPLACE|RENAME K T|LMOVE K K LEFT RIGHT|RPOPLPUSH T K
SMOVE K K V|SUNIONSTORE K K K|SINTERCARD 2 K K|SDIFFSTORE K T K|ZUNIONSTORE K 2 K K|ZINTER 2 K K WITHSCORES|ZRANGESTORE K K 0 -1
MSETNX K V K V|BITOP XOR K K K|PFMERGE K K K|PFCOUNT K K|LCS K K|SORT K ALPHA STORE K|LMPOP 3 K K K LEFT|XREAD STREAMS K K 0 0
EVAL return{redis.call('type',KEYS[1]),redis.call('incr',KEYS[2])} 2 K K|EVAL_RO return{1.5,true,false,ARGV[1]} 0 V|EVAL ( 0
EVAL return(KEYS) 1 K;EVALSHA SHA 2 K T|EVALSHA 0000000000000000000000000000000000000000 1 K|SCRIPT LOAD return(KEYS);SCRIPT EXISTS SHA V
FCALL nosuch 1 K|FUNCTION DELETE nosuch|SCRIPT KILL|SCRIPT nosuch
MULTI;INCR K;LPUSH K V;GET K;EXEC|MULTI;MSET K V K V;MGET K T;DEL K K;EXEC|MULTI;EXEC|MULTI;SET K V;DISCARD|EXEC|DISCARD|UNWATCH
MULTI;SET K V;GET;EXEC|MULTI;NOSUCH K;SET K V;EXEC|MULTI;MULTI;WATCH K;SET K V;EXEC|MULTI;SET K V;EXEC V|MULTI;SET K V;RESET
MULTI;PUBLISH V V;PING;SELECT 0;SELECT 99;CLIENT SETNAME a;CLIENT GETNAME;BLPOP K 0;UNWATCH;EXEC
LPUSH K V;BLPOP K K 0.001|BLMOVE K K LEFT LEFT 0.001|BZPOPMIN K K 0.001|BLPOP K x|XREAD BLOCK 1 STREAMS K $|XREAD BLOCK 1 STREAMS K 0
SUBSCRIBE a;GET K;PING;PING V;PSUBSCRIBE a*;SSUBSCRIBE a;UNSUBSCRIBE;SUNSUBSCRIBE a;PUNSUBSCRIBE a*|UNSUBSCRIBE|PUBLISH V V|PUBSUB NUMSUB a
DBSIZE|KEYS nosuch*|SCAN x|SCAN 0 COUNT 0|SCAN 0 MATCH|FLUSHDB nosuch|CLIENT GETNAME|CLIENT SETNAME|CLIENT NO-EVICT V|RESET|CLUSTER INFO`, "\n")

// A move of a watched key fails its EXEC, which one Redis would not, so these run without moves.
var watchTemplates = []string{
	"WATCH K K;GET K;MULTI;SET K V;INCR K;EXEC|WATCH K;SET K V;WATCH K;MULTI;GET K;EXEC|WATCH T;SET T V;MULTI;SET K V;EXEC",
	"WATCH K;SET K V;UNWATCH;MULTI;EXEC|WATCH K;MULTI;DISCARD|WATCH K;DEL K K K K;MULTI;EXEC",
}

// The proxy answers these itself, as Redis does. Valkey 8.0 makes errors of them, or other errors.
var notOnValkey = []string{"MULTI;MULTI;WATCH K;SET K V;EXEC", "UNSUBSCRIBE"}

type generator struct {
	*rand.Rand
	templates []string
	protocol  string
	era       int // part of each key's name, so that unseen keys keep coming
}

func newGenerator(seed uint64, lines ...[]string) *generator {
	return &generator{Rand: rand.New(rand.NewPCG(seed, 0)), templates: strings.Split(strings.Join(slices.Concat(lines...), "|"), "|")}
}

// commands fills in a template, which is one command or several joined by semicolons.
func (g *generator) commands() (commands [][]string) {
	for template := range strings.SplitSeq(g.templates[g.IntN(len(g.templates))], ";") {
		words := strings.Fields(template)
		for i, word := range words {
			switch word {
			case "K":
				words[i] = fmt.Sprintf("k\r\n%d:%d", g.era-g.IntN(2), g.IntN(12))
			case "T":
				words[i] = fmt.Sprintf("{t%d}%d", g.era, g.IntN(4))
			case "V":
				words[i] = []string{"", "7", "a", "\x00\xff", "$1\r\n", strings.Repeat("v", 90)}[g.IntN(6)]
			case "SHA":
				words[i] = fmt.Sprintf("%x", sha1.Sum([]byte("return(KEYS)")))
			case "N":
				words[i] = fmt.Sprint(g.IntN(5))
			}
		}
		if g.IntN(4) == 0 {
			words[0] = strings.ToLower(words[0])
		}
		commands = append(commands, words)
	}
	return commands
}

// wordedByVersion matches the templates whose replies differ between servers, so that a mixed pool has no one oracle for them.
var wordedByVersion = regexp.MustCompile(`GEOPOS|EVALSHA 0+ `)

// compare sends random pipelines to the proxy, in pieces of at most the given size, and whole to the oracle.
func (g *generator) compare(t *testing.T, got, want *proxytest.Conn, pipelines, piece int) {
	t.Helper()
	if redistest.Mixed() {
		g.templates = slices.DeleteFunc(g.templates, wordedByVersion.MatchString)
	}
	if redistest.Mixed() || strings.Contains(want.Do("INFO", "server"), "valkey_version") {
		g.templates = slices.DeleteFunc(g.templates, func(template string) bool { return slices.Contains(notOnValkey, template) })
	}
	for range pipelines {
		if g.protocol != "" { // RESET undoes it, and the reply has the connection's id
			got.Want("HELLO "+g.protocol, "")
			want.Want("HELLO "+g.protocol, "")
		}
		var commands [][]string
		var stream []byte
		for range 1 + g.IntN(40) {
			commands = append(commands, g.commands()...)
		}
		for _, command := range commands {
			stream = resp.AppendCommand(stream, command...)
		}
		want.SendRaw(string(stream))
		for part := range slices.Chunk(stream, 1+g.IntN(piece)) {
			got.SendRaw(string(part))
		}
		for i, command := range commands {
			if a, b := got.Receive(), want.Receive(); a != b {
				t.Fatalf("%q\nproxy %q\nRedis %q\nafter %q", command, a, b, commands[:i])
			}
		}
		if g.IntN(5) == 0 {
			g.era++
		}
	}
}

func TestRandomPipelinesGetTheRepliesOfOneRedis(t *testing.T) {
	t.Parallel()
	for seed, c := range []struct{ cache, pipelines, piece int }{
		{1 << 20, 500, 10_000},
		{3, 300, 10_000},
		{1 << 20, 60, 1},
	} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			rig := proxytest.New(t, 4)
			rig.Config.CacheKeys = c.cache
			oracle := startOracle(t)
			newGenerator(uint64(seed), singleNodeTemplates).compare(t, rig.Start().Dial(), oracle, c.pipelines, c.piece)
		})
	}
}

// The kernel may join small writes. Here the loops read a byte at a time, from clients and nodes alike.
func TestFramesSplitAtEveryByte(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 4, briskTimers...)
	rig.Options.MaxRead = 1
	oracle := startOracle(t)
	newGenerator(7, singleNodeTemplates, poolWideTemplates).compare(t, rig.Start().Dial(), oracle, 40, 10_000)
}

// briskTimers lets a short block end on time.
var briskTimers = []string{"--hz", "500"}

func startOracle(t *testing.T) *proxytest.Conn {
	return proxytest.Dial(t, redistest.Start(t, briskTimers...).Addr)
}

// keepMoving drains each node in turn and adds it again, sweeping in between, until the test ends.
func keepMoving(t *testing.T, rig *proxytest.Rig) {
	operator := rig.Start()
	done := make(chan int64)
	go func() {
		var moved int64
		for i := 0; t.Context().Err() == nil; i = (i + 1) % len(rig.Nodes) {
			report, err := operator.Drain(i, mover.MoveOptions{})
			if moved += report.Moved; err == nil {
				err = operator.Readd(i)
			}
			if err == nil {
				_, err = operator.Sweep()
			}
			if err != nil && t.Context().Err() == nil {
				t.Error(err)
				break
			}
		}
		done <- moved
	}()
	t.Cleanup(func() {
		if <-done == 0 {
			t.Error("no key moved")
		}
	})
}

func TestThePoolAnswersAsOneRedis(t *testing.T) {
	t.Parallel()
	for seed, c := range []struct {
		protocol string
		moving   bool
	}{{"2", false}, {"3", false}, {"2", true}, {"3", true}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			t.Parallel()
			rig := proxytest.New(t, 4, briskTimers...)
			rig.Options.Tuning.Patience = time.Minute
			p := rig.Start()
			g := newGenerator(uint64(seed), singleNodeTemplates, poolWideTemplates, poolWideTemplates)
			if g.protocol = c.protocol; c.moving {
				keepMoving(t, rig)
			} else {
				g.templates = append(g.templates, newGenerator(0, watchTemplates, watchTemplates, watchTemplates).templates...)
			}
			g.compare(t, p.Dial(), startOracle(t), 80, 10_000)
		})
	}
}
