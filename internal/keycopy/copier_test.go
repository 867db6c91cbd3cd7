package keycopy

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestStreamEdges(t *testing.T) {
	t.Parallel()
	src, dst := startPair(t)
	const delivered = "XADD k 1-1 a 1; XADD k 2-1 a 2; XADD k 3-1 a 3; XGROUP CREATE k g 0; XREADGROUP GROUP g c STREAMS k >;"
	for _, script := range []string{
		"XGROUP CREATE k g $ MKSTREAM; XGROUP DESTROY k g",
		"XADD k MAXLEN 0 5-5 a 1",
		"XADD k 18446744073709551615-18446744073709551615 a 1 a 2",
		"XADD k 1-1 a 1; XSETID k 9-9 ENTRIESADDED 9007199254740993 MAXDELETEDID 5-5",
		delivered + "XTRIM k MAXLEN 0",
		delivered + "XTRIM k MAXLEN 1",
		delivered + "XDEL k 3-1",
		delivered + "XDEL k 1-1 2-1 3-1",
		delivered + "XTRIM k MAXLEN 2; XDEL k 3-1; XCLAIM k g other 0 2-1 RETRYCOUNT 0",
	} {
		src.run("DEL k;" + script)
		mustCopy(t, Copier{Src: src.conn, Dst: dst.conn, Replace: true}, "k")
		wantFaithful(t, src, dst, "k")
	}
}

func TestLargeCollections(t *testing.T) {
	t.Parallel()
	src, dst := startPair(t)
	src.do("EVAL", `for i = 1, 5001 do
		redis.call('RPUSH', 'list', i) redis.call('SADD', 'set', i) redis.call('ZADD', 'zset', i / 7, i)
		redis.call('HSET', 'hash', i, i) redis.call('XADD', 'stream', '*', 'n', i)
	end`, "0")
	src.run("XGROUP CREATE stream g 0; XREADGROUP GROUP g c STREAMS stream >; XTRIM stream MAXLEN 2500; SETBIT bits 20000000 1")
	wide := strings.Repeat("x", maxCommandBytes*2/3)
	src.do("HSET", "wide", "a", wide, "b", wide, "c", wide)
	keys := []string{"list", "set", "zset", "hash", "stream", "bits", "wide"}
	mustCopy(t, Copier{Src: src.conn, Dst: dst.conn}, keys...)
	for _, key := range keys {
		wantFaithful(t, src, dst, key)
	}
	stats := node.Info(dst.run("INFO commandstats").Text)
	if !strings.HasPrefix(stats.Field("cmdstat_rpush"), "calls=6,") || !strings.HasPrefix(stats.Field("cmdstat_hset"), "calls=8,") {
		t.Errorf("want 6 RPUSH and 8 HSET:\n%s", stats)
	}
}

func TestTakenKeysAreLeftUnlessReplaced(t *testing.T) {
	eachWay(t, func(t *testing.T, src, dst server, c Copier) {
		src.run("RPUSH new a; RPUSH old a; RPUSH late a")
		dst.run("SET old mine EX 1000; SET gone mine")
		c.OnRead = func() { dst.run("SET late mine") }
		copied, taken := mustCopy(t, c, "new", "old", "gone", "late")
		if !slices.Equal(copied, []string{"new"}) || !slices.Equal(taken, []string{"late", "old"}) {
			t.Errorf("copied %q, taken %q", copied, taken)
		}
		if got := texts(dst.run("MGET old gone late").Elems); !slices.Equal(got, []string{"mine", "mine", "mine"}) {
			t.Errorf("the destination's keys became %q", got)
		}
		c.Replace = true
		copied, taken = mustCopy(t, c, "new", "old", "gone")
		if !slices.Equal(copied, []string{"new", "old"}) || len(taken) > 0 {
			t.Errorf("with Replace: copied %q, taken %q", copied, taken)
		}
		wantFaithful(t, src, dst, "new")
		wantFaithful(t, src, dst, "old")
	})
}

func TestAKeyThatAppearsAfterTheCheckIsKept(t *testing.T) {
	t.Parallel()
	dst := startServer(t)
	v := value{key: "k", contents: text("copy")}
	absent, _, err := watchAbsent(dst.conn, []value{v})
	if err != nil || len(absent) != 1 {
		t.Fatalf("absent %v, %v", absent, err)
	}
	dst.run("SET k mine")
	err = transact(dst.conn, [][]*builder{{build(v)}})
	if got := string(dst.run("GET k").Text); !errors.Is(err, errChanged) || got != "mine" {
		t.Errorf("the key is %q, and the error %v", got, err)
	}
}

func TestOnReadComesBeforeEachChunkIsWritten(t *testing.T) {
	eachWay(t, func(t *testing.T, src, dst server, c Copier) {
		src.run("DEBUG POPULATE 20")
		var keys []string
		for i := range 20 {
			keys = append(keys, "key:"+strconv.Itoa(i))
		}
		calls := 0
		c.OnRead = func() {
			if next := calls * c.Chunk; next < len(keys) && dst.do("EXISTS", keys[next]).Int != 0 {
				t.Errorf("%s is written already", keys[next])
			}
			calls++
		}
		mustCopy(t, c, keys...)
		if calls < 3 {
			t.Errorf("%d calls for 3 chunks", calls)
		}
	})
}

func TestFullServers(t *testing.T) {
	eachWay(t, func(t *testing.T, src, dst server, c Copier) {
		src.run("HSET h f v; XADD s * f v; CONFIG SET maxmemory 1")
		dst.run("SET h old; CONFIG SET maxmemory 1")
		c.Replace = true
		_, _, err := c.Copy([]string{"h", "s"})
		if !node.HasCode(err, "OOM") || string(dst.run("GET h").Text) != "old" {
			t.Errorf("error = %v, want OOM and the old value kept", err)
		}
		wantInStep(t, src, dst)
		dst.run("CONFIG SET maxmemory 0")
		mustCopy(t, c, "h", "s")
		wantFaithful(t, src, dst, "h")
		wantFaithful(t, src, dst, "s")
	})
}

func TestTTLEdges(t *testing.T) {
	eachWay(t, func(t *testing.T, src, dst server, c Copier) {
		src.run("SET far v; PEXPIREAT far 9223372036854775807")
		mustCopy(t, c, "far")
		if left := dst.run("PTTL far").Int; left < 1<<62 {
			t.Errorf("the longest TTL became %d", left)
		}
		// Keys expire at every step of a copy, and none may become permanent.
		for round := range 30 {
			src.run("RPUSH l a; XADD s * f v; HSET h f v")
			for _, key := range []string{"l", "s", "h"} {
				src.do("PEXPIRE", key, strconv.Itoa(1+round%3))
			}
			mustCopy(t, c, "l", "s", "h")
			redistest.Eventually(t, "the copies expire", func() bool { return dst.run("EXISTS l s h").Int == 0 })
		}
	})
}

func TestATTLOfZeroIsGone(t *testing.T) {
	t.Parallel()
	now := time.Now()
	for pttl, want := range map[int64]bool{-2: true, -1: false, 0: true, 1: false} {
		if got := newTTL(pttl, now).gone(); got != want {
			t.Errorf("PTTL %d: gone = %v", pttl, got)
		}
	}
	if left := newTTL(5, now).left(now.Add(time.Second)); left != 1 {
		t.Errorf("an overdue TTL has %d ms left, want 1", left)
	}
}

func TestARefusedDumpIsLeftToPlainCommands(t *testing.T) {
	t.Parallel()
	dst := startServer(t)
	dst.run("SET k v; DEBUG SET-SKIP-CHECKSUM-VALIDATION 1")
	good := string(dst.run("DUMP k").Text)
	newer := good[:len(good)-10] + "\xff\x7f" + good[len(good)-8:]
	values := []dumped{{key: "type", payload: "\x63" + good[1:]}, {key: "good", payload: good}, {key: "version", payload: newer}}
	c := Copier{Dst: dst.conn}
	redistest.Must(t, c.sendRestores(values))
	var out outcome
	unreadable, err := c.awaitRestores(values, &out)
	if err != nil || !slices.Equal(unreadable, []string{"type", "version"}) || !slices.Equal(out.copied, []string{"good"}) {
		t.Errorf("unreadable %q, copied %q, %v", unreadable, out.copied, err)
	}
}

func TestAHalfWrittenValueIsRemoved(t *testing.T) {
	t.Parallel()
	dst := startServer(t)
	twice := stream{entries: []entry{{streamID{1, 1}, []string{"f", "v"}}, {streamID{1, 1}, []string{"f", "v"}}}}
	err := Copier{Dst: dst.conn}.writeAbsent([]value{{key: "good", contents: text("v")}, {key: "bad", contents: twice}}, &outcome{})
	wantError(t, err, `"bad"`, "XADD")
	if dst.run("EXISTS bad").Int != 0 {
		t.Error("part of the stream is left")
	}
}

func TestAModuleTypeIsRefused(t *testing.T) {
	t.Parallel()
	src, dst := startPair(t)
	dst.run("SET k old")
	module, err := typeNamed("ReJSON-RL").parse(dst.run("DUMP k"))
	redistest.Must(t, err)
	err = Copier{Src: src.conn, Dst: dst.conn}.writeAll([]value{{key: "k", contents: module}}, &outcome{})
	wantError(t, err, `"k"`, "ReJSON-RL", src.conn.Server, dst.conn.Server)
	if got := string(dst.run("GET k").Text); got != "old" {
		t.Errorf("the key became %q", got)
	}
}

// Only servers newer than Redis 7.0 have these. Limits must foretell each refusal.
func TestNewerFeaturesMoveOrAreRefused(t *testing.T) {
	t.Parallel()
	a, b := startPair(t)
	for _, pair := range [][2]server{{a, b}, {b, a}} {
		src, dst := pair[0], pair[1]
		readable, err := Readable(src.conn, dst.conn)
		redistest.Must(t, err)
		limits, err := Limits(src.conn, dst.conn)
		redistest.Must(t, err)
		if src.conn.Server == dst.conn.Server && limits != "" {
			t.Errorf("between like servers: %s", limits)
		}
		for _, feature := range []struct{ command, script, limit string }{
			{"HPEXPIRE", "HSET k a 1 b 2; HPEXPIRE k 1000000 FIELDS 1 a", "fields that expire"},
			{"XCFGSET", "XADD k IDMP p i * f v", "idempotent"},
			{"XCFGSET", "XADD k * f v; XCFGSET k IDMP-DURATION 7", "idempotent"},
			{"XNACK", "XADD k 1-1 f v; XGROUP CREATE k g 0; XREADGROUP GROUP g c STREAMS k >; XNACK k g FAIL IDS 1 1-1", "XNACK"},
			{"ARSET", "ARSET k 3 v", "arrays"},
		} {
			if !src.has(feature.command) {
				continue
			}
			for _, dumps := range []bool{false, true} {
				src.run("DEL k;" + feature.script)
				dst.run("SET k old")
				_, _, err := Copier{Src: src.conn, Dst: dst.conn, Dumps: dumps, Replace: true}.Copy([]string{"k"})
				moves := dumps && readable || feature.command == "HPEXPIRE" && dst.has("HPEXPIRE")
				if dumps && moves == strings.Contains(limits, feature.limit) {
					t.Errorf("%s: moves = %v, but the limits are %q", feature.script, moves, limits)
				}
				if moves {
					redistest.Must(t, err)
					wantFaithful(t, src, dst, "k")
					continue
				}
				if _, ok := errors.AsType[*UnsupportedError](err); !ok || string(dst.run("GET k").Text) != "old" {
					t.Errorf("%s: error = %v, want a refusal that changes nothing", feature.script, err)
				}
			}
		}
	}
}

func TestFieldTTLs(t *testing.T) {
	t.Parallel()
	src, dst := startPair(t)
	c := Copier{Src: src.conn, Dst: dst.conn, Replace: true}
	now := time.Now()
	fields := hash{{name: "lasting"}, {name: "brief", ttl: newTTL(1_000_000, now)}, {name: "gone", ttl: newTTL(-2, now)}}
	err := c.writeAll([]value{{key: "k", contents: fields}}, &outcome{})
	if !dst.has("HPEXPIRE") {
		wantError(t, err, `"k"`, "fields that expire", dst.conn.Server)
		return
	}
	redistest.Must(t, err)
	ttls := dst.run("HPTTL k FIELDS 3 lasting brief gone").Elems
	if ttls[0].Int != -1 || ttls[1].Int < 900_000 || ttls[1].Int > 1_000_000 || ttls[2].Int != -2 {
		t.Errorf("the fields' TTLs are %v", ttls)
	}
}
