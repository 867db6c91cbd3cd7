package keycopy

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// generator writes random values of every type.
type generator struct {
	*rand.Rand
	s server
}

func (g generator) number(n int) string { return strconv.Itoa(g.IntN(n)) }

func (g generator) word() string {
	if g.IntN(3) == 0 {
		return g.number(1000)
	}
	word := make([]byte, g.IntN(1<<g.IntN(8)))
	for i := range word {
		word[i] = byte(g.Uint32())
	}
	return string(word)
}

func (g generator) score() string {
	edges := []string{"inf", "-inf", "0", "0.1", "5e-324", "1.7976931348623157e308", "9007199254740993", "1e23"}
	score := math.Float64frombits(g.Uint64())
	if g.IntN(4) == 0 || math.IsNaN(score) {
		return edges[g.IntN(len(edges))]
	}
	return strconv.FormatFloat(score, 'g', -1, 64)
}

// fill sends one command with 1 to 256 items, and so reaches each encoding.
func (g generator) fill(command, key string, item ...func() string) {
	args := []string{command, key}
	for range 1 + g.IntN(1<<g.IntN(9)) {
		for _, part := range item {
			args = append(args, part())
		}
	}
	g.s.do(args...)
}

func (g generator) write(key string) {
	switch g.IntN(10) {
	case 0:
		g.s.do("SET", key, g.word())
	case 1:
		g.fill("PFADD", key, g.word)
	case 2:
		g.fill("RPUSH", key, g.word)
	case 3:
		g.fill("SADD", key, g.word)
	case 4:
		g.fill("SADD", key, func() string { return g.number(1 << 20) })
	case 5:
		g.fill("ZADD", key, g.score, g.word)
	case 6:
		g.fill("HSET", key, g.word, g.word)
	default:
		g.stream(key)
	}
	if g.IntN(2) == 0 {
		g.s.do("EXPIRE", key, strconv.Itoa(1000+g.IntN(1<<30)))
	}
}

func (g generator) stream(key string) {
	groups := []string{"first", "second \x00"}
	for _, group := range groups {
		g.s.do("XGROUP", "CREATE", key, group, "0", "MKSTREAM")
	}
	last := 0
	for range g.IntN(60) {
		group, consumer, id := groups[g.IntN(2)], "c"+g.number(3), g.number(last+1)+"-1"
		switch g.IntN(13) {
		case 0, 1:
			g.s.do("XREADGROUP", "GROUP", group, consumer, "COUNT", "3", "STREAMS", key, ">")
		case 2:
			g.s.do("XDEL", key, id)
		case 3:
			g.s.do("XTRIM", key, "MAXLEN", g.number(8))
		case 4:
			g.s.do("XACK", key, group, id)
		case 5:
			g.s.do("XCLAIM", key, group, consumer, "0", id, "IDLE", g.number(1<<20))
		case 6:
			g.s.do("XGROUP", "CREATECONSUMER", key, group, g.word())
		case 7:
			g.s.do("XGROUP", "SETID", key, group, id)
		default:
			last++
			g.s.do("XADD", key, fmt.Sprintf("%d-1", last), g.word(), g.word(), "n", g.word())
		}
	}
	for _, group := range groups[:g.IntN(3)] {
		g.s.do("XGROUP", "DESTROY", key, group)
	}
}

func TestRandomValuesAreCopiedFaithfully(t *testing.T) {
	t.Parallel()
	servers := []server{startServer(t), startServer(t), startServer(t)}
	for seed := range uint64(6) { // each ordered pair, since the servers may be of three versions
		src, dst := servers[seed%3], servers[(seed%3+1+seed/3%2)%3]
		src.run("FLUSHALL")
		g := generator{rand.New(rand.NewPCG(seed, 0)), src}
		keys := make([]string, 120)
		for i := range keys {
			keys[i] = fmt.Sprintf("%d:%d:%s", seed, i, g.word())
			g.write(keys[i])
		}
		for _, way := range []Copier{{}, {Dumps: true}, {PieceBytes: 1 + g.Int64N(2000)}} {
			dst.run("FLUSHALL")
			c := Copier{Src: src.conn, Dst: dst.conn, Dumps: way.Dumps, PieceBytes: way.PieceBytes, Chunk: 1 + g.IntN(50), Replace: seed%2 == 0}
			if copied, taken := mustCopy(t, c, keys...); len(copied) != len(keys) || len(taken) > 0 {
				t.Fatalf("seed %d: %d copied and %d taken of %d", seed, len(copied), len(taken), len(keys))
			}
			for _, key := range keys {
				if way.PieceBytes > 0 {
					wantFaithfulInPieces(t, src, dst, key)
				} else {
					wantFaithful(t, src, dst, key)
				}
			}
		}
		_, err := src.conn.Do("HELLO", "3") // later rounds read this server in RESP3
		redistest.Must(t, err)
	}
}
