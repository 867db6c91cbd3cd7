package proxy_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/redistest"
	"github.com/ideaproxy/ideaproxy/internal/resp"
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

type generator struct {
	*rand.Rand
	templates []string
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

// compare sends random pipelines to the proxy, in pieces of at most the given size, and whole to the oracle.
func (g *generator) compare(t *testing.T, got, want *proxytest.Conn, pipelines, piece int) {
	t.Helper()
	for range pipelines {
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
			oracle := proxytest.Dial(t, redistest.Start(t).Addr)
			newGenerator(uint64(seed), singleNodeTemplates).compare(t, rig.Start().Dial(), oracle, c.pipelines, c.piece)
		})
	}
}

// The kernel may join small writes. Here the loops read a byte at a time, from clients and nodes alike.
func TestFramesSplitAtEveryByte(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 4)
	rig.Options.MaxRead = 1
	oracle := proxytest.Dial(t, redistest.Start(t).Addr)
	newGenerator(7, singleNodeTemplates).compare(t, rig.Start().Dial(), oracle, 100, 10_000)
}
