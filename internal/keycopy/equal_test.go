package keycopy

import (
	"strconv"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestVerdicts(t *testing.T) {
	t.Parallel()
	a := startServer(t)
	b := startServer(t, "--hash-max-listpack-entries", "0", "--zset-max-listpack-entries", "0",
		"--set-max-intset-entries", "0", "--stream-node-max-entries", "1")
	const stream = "XADD k 1-1 f v; XADD k 2-1 f v; XGROUP CREATE k g 0; XREADGROUP GROUP g c COUNT 1 STREAMS k >;"
	for _, test := range []struct {
		first, second string
		want          Verdict
	}{
		{"", "", Neither},
		{"SET k v", "", OnlyFirst},
		{"", "XGROUP CREATE k g $ MKSTREAM", OnlySecond},
		{"SET k v", "SET k v EX 1000", Same},
		{"SET k v", "SET k w", Different},
		{"SADD k a", "RPUSH k a", Different},
		{"RPUSH k a b", "RPUSH k b a", Different},
		{"SADD k 1 2 3 4", "SADD k 4 3 2 1", Same},
		{"SADD k 1 2", "SADD k 1 3", Different},
		{"HSET k a 1 b 2 c 3", "HSET k c 3 b 2 a 1", Same},
		{"HSET k a 1 b 2", "HSET k a 2 b 1", Different},
		{"HSET k a 1", "HSET k a 1 b 2", Different},
		{"HSET k a 1 b 2", "HSET k a 1", Different},
		{"ZADD k 0.1 a -0 b inf c", "ZADD k 1e-1 a -0 b +inf c", Same},
		{"ZADD k 0.1 a", "ZADD k 0.10000000000000002 a", Different},
		{stream, stream, Same},
		{stream, stream + "XACK k g 1-1", Different},
		{stream, stream + "XCLAIM k g c 0 1-1", Different},
		{stream, stream + "XGROUP CREATECONSUMER k g d", Different},
		{stream, stream + "XGROUP SETID k g 2-1", Different},
		{stream, stream + "XSETID k 3-1", Different},
		{"XADD k 1-1 f v", "XADD k 1-1 f w", Different},
	} {
		a.run("DEL k;" + test.first)
		b.run("DEL k;" + test.second)
		if got, err := Equal(a.conn, b.conn, "k"); err != nil || got != test.want {
			t.Errorf("%q and %q: %q, %v; want %q", test.first, test.second, got, err, test.want)
		}
	}
}

func TestExpiryIsNeverADifference(t *testing.T) {
	t.Parallel()
	a, b := startPair(t)
	scripts := []string{"SET k v;", "RPUSH k a;", "SADD k a;", "ZADD k 1 a;", "HSET k f v;", "XADD k 1-1 f v;"}
	for round := range 60 {
		for i, s := range []server{a, b} {
			s.run("DEL k;" + scripts[round%len(scripts)] + "PEXPIRE k " + strconv.Itoa(2+(round/6+i)%3))
		}
		for verdict := Same; verdict != Neither; {
			var err error
			verdict, err = Equal(a.conn, b.conn, "k")
			if err != nil || verdict == Different {
				t.Fatalf("round %d: %q, %v", round, verdict, err)
			}
		}
	}
}

func TestAFieldThatExpiresIsNoDifference(t *testing.T) {
	t.Parallel()
	now := time.Now()
	without := hash{{name: "lasting"}}
	for pttl, want := range map[int64]bool{-2: true, 0: true, 500: true, 1_000_000: false, -1: false} {
		with := hash{{name: "lasting"}, {name: "brief", ttl: newTTL(pttl, now), askedAt: now}}
		if with.equal(without) != want || without.equal(with) != want {
			t.Errorf("with a PTTL of %d, want equal = %v", pttl, want)
		}
	}

	a, b := startPair(t)
	if !a.has("HPEXPIRE") || !b.has("HPEXPIRE") {
		return
	}
	for round := range 30 {
		for i, s := range []server{a, b} {
			s.run("HSET k lasting 1 brief 2; HPEXPIRE k " + strconv.Itoa(2+(round+i)%3) + " FIELDS 1 brief")
		}
		redistest.Eventually(t, "the field expires", func() bool {
			wantVerdict(t, a, b, "k", Same)
			return a.run("HEXISTS k brief").Int+b.run("HEXISTS k brief").Int == 0
		})
	}
}

func TestAForbiddenReadIsNoVerdict(t *testing.T) {
	t.Parallel()
	a, b := startPair(t)
	a.run("SET k v; ACL SETUSER default -get")
	_, err := Equal(a.conn, b.conn, "k")
	wantError(t, err, `"k"`, "NOPERM")
	wantInStep(t, a, b)
}
