package keycopy

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func wantVerdictInPieces(t *testing.T, a, b server, key string, want Verdict) {
	t.Helper()
	if got, err := equalInPieces(a.conn, b.conn, key, 1000); got != want {
		t.Fatalf("%q in pieces: %q, %v; want %q", key, got, err, want)
	}
}

var unixMillis = regexp.MustCompile(`:""\d{13}\b`)

// wantFaithfulInPieces is wantFaithful, but lets a stream's delivery times differ a little: they are worked out from idle times.
func wantFaithfulInPieces(t *testing.T, src, dst server, key string) {
	t.Helper()
	wantVerdictInPieces(t, src, dst, key, Same)
	if string(src.do("TYPE", key).Text) != "stream" {
		wantFaithful(t, src, dst, key)
		return
	}
	want, got := src.describe(key), dst.describe(key)
	if unixMillis.ReplaceAllString(want, "") != unixMillis.ReplaceAllString(got, "") {
		t.Fatalf("%q:\n got %s\nwant %s", key, got, want)
	}
	copied := unixMillis.FindAllString(got, -1)
	for i, original := range unixMillis.FindAllString(want, -1) {
		a, _ := strconv.ParseInt(original[3:], 10, 64)
		b, _ := strconv.ParseInt(copied[i][3:], 10, 64)
		if max(a-b, b-a) > 5000 {
			t.Fatalf("%q: a delivery at %d was copied as %d", key, a, b)
		}
	}
}

// repeat runs Lua statements for i from 1 to n.
func (s server) repeat(n int, lua string) {
	s.t.Helper()
	s.do("EVAL", fmt.Sprintf("local call = redis.call for i = 1, %d do %s end", n, lua), "0")
}

func TestEachTypeIsCopiedAndComparedInPieces(t *testing.T) {
	t.Parallel()
	src, dst := startPair(t)
	src.repeat(700, `call('APPEND', 'string', 'part' .. i) call('RPUSH', 'list', i .. 'x') call('SADD', 'set', 'm' .. i)
		call('HSET', 'hash', 'f' .. i, i) call('ZADD', 'zset', i / 7, i) call('XADD', 'stream', i .. '-1', 'f', i)`)
	src.run(`XGROUP CREATE stream g 0; XGROUP CREATE stream h 300; XREADGROUP GROUP g a COUNT 400 STREAMS stream >;
		XREADGROUP GROUP h b STREAMS stream >; XTRIM stream MAXLEN 650; XDEL stream 350-1 700-1; EXPIRE list 1000`)
	if src.has("HEXPIRE") {
		src.run("HEXPIRE hash 1000 FIELDS 2 f1 f600")
	}
	for key, change := range map[string]string{
		"string": "SETRANGE string 4000 !", "list": "RPUSH list more", "set": "SADD set more",
		"hash": "HSET hash f9 0", "zset": "ZINCRBY zset 0.001 699", "stream": "XACK stream h 650-1",
	} {
		pieces := 0
		mustCopy(t, Copier{Src: src.conn, Dst: dst.conn, PieceBytes: 1000, OnPiece: func() error {
			pieces++
			if dst.do("EXISTS", key).Int != 0 || dst.do("PTTL", StagingKey).Int <= 0 {
				t.Errorf("part of the %s has its name, or would never expire", key)
			}
			return nil
		}}, key)
		if pieces < 4 {
			t.Errorf("the %s went in %d pieces", key, pieces)
		}
		wantFaithfulInPieces(t, src, dst, key)
		dst.run(change)
		wantVerdictInPieces(t, src, dst, key, Different)
		wantVerdictInPieces(t, dst, src, key, Different)
	}
}

func TestAFewHugeElementsAmongSmallOnesDoNotMakeAHugePiece(t *testing.T) {
	t.Parallel()
	src := startServer(t)
	src.repeat(50_000, `call('RPUSH', 'list', 'small' .. i)`)
	src.repeat(2000, `call('HSET', 'hash', i, i)`)
	src.repeat(12, `call('RPUSH', 'list', string.rep('x', 400000)) call('HSET', 'hash', i, string.rep('x', 400000))`)
	for _, key := range []string{"list", "hash"} {
		_, large, err := Copier{Src: src.conn}.splitBySize([]string{key})
		if len(large) != 1 {
			t.Fatalf("the %s is taken for small: %v", key, err)
		}
		redistest.Must(t, pieceReader{src.conn, key, key, PieceBytes}.each(func(piece contents) error {
			b := &builder{}
			piece.build(b)
			if size := len(fmt.Sprint(b.commands)); size > 2*PieceBytes {
				t.Errorf("a piece of the %s has %d bytes", key, size)
			}
			return nil
		}))
	}
}

func TestValuesOverTheDestinationsBulkLimitAreCopied(t *testing.T) {
	t.Parallel()
	src, dst := startServer(t), startServer(t, "--proto-max-bulk-len", "1mb")
	long := strings.Repeat("0123456789", 250_000)
	src.do("SET", "string", long, "EX", "1000")
	src.do("HSET", "hash", "long", long, "empty", "")
	mustCopy(t, Copier{Src: src.conn, Dst: dst.conn, Dumps: true}, "string", "hash")
	wantFaithful(t, src, dst, "string")
	wantFaithful(t, src, dst, "hash")
}

func TestAKeyThatVanishesBetweenPiecesLeavesNoPartialCopy(t *testing.T) {
	t.Parallel()
	src, dst := startPair(t)
	src.repeat(500, `call('RPUSH', 'list', 'element' .. i)`)
	copyWhileDeleting := func(s server, key string) ([]string, error) {
		copied, _, err := Copier{Src: src.conn, Dst: dst.conn, PieceBytes: 1000, OnPiece: func() error {
			s.do("DEL", key)
			return nil
		}}.Copy([]string{"list"})
		if left := dst.do("DBSIZE").Int; left != 0 {
			t.Errorf("%d keys are left after the loss of %s", left, key)
		}
		return copied, err
	}
	_, err := copyWhileDeleting(dst, StagingKey)
	wantError(t, err, "evicted or expired")
	if copied, err := copyWhileDeleting(src, "list"); len(copied) != 0 || err != nil {
		t.Errorf("copied %q, %v", copied, err)
	}
}
