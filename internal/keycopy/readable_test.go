package keycopy

import (
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

func TestReadableAgreesWithRestore(t *testing.T) {
	t.Parallel()
	a, b := startPair(t)
	for _, pair := range [][2]server{{a, b}, {b, a}} {
		src, dst := pair[0], pair[1]
		_, err := dst.admin.Do("RESTORE", "k", "0", string(src.run("SET k v; DUMP k").Text), "REPLACE")
		want := err == nil
		for _, keys := range []string{"", "SET small v", "SETRANGE large 1000000 v"} {
			for _, limit := range []string{"0", "1"} {
				src.run("FLUSHALL;" + keys + ";CONFIG SET maxmemory " + limit)
				dst.run("FLUSHALL; CONFIG SET maxmemory " + limit)
				before := src.run("DBSIZE").Int
				if got, err := Readable(src.conn, dst.conn); err != nil || got != want {
					t.Errorf("with %q and maxmemory %s: %v, %v; want %v", keys, limit, got, err, want)
				}
				if src.run("DBSIZE").Int != before || dst.run("DBSIZE").Int != 0 {
					t.Errorf("with %q: a key was left behind", keys)
				}
				src.run("CONFIG SET maxmemory 0")
				dst.run("CONFIG SET maxmemory 0")
			}
		}
	}
}

func TestReadableFiresNoEventIfTheSourceHasASmallKey(t *testing.T) {
	t.Parallel()
	src, dst := startPair(t)
	for _, s := range []server{src, dst} {
		s.run("SET k v; CONFIG SET notify-keyspace-events KEA; PSUBSCRIBE *")
	}
	if _, err := Readable(src.conn, dst.conn); err != nil {
		t.Fatal(err)
	}
	for _, s := range []server{src, dst} {
		if first := texts(s.run("PING").Elems); first[0] != "pong" {
			t.Errorf("a subscriber heard %q", first)
		}
	}
}

func TestReadableDoesNotGuess(t *testing.T) {
	t.Parallel()
	src, dst := startPair(t)
	dst.run("ACL SETUSER default -eval")
	if _, err := Readable(src.conn, dst.conn); !node.HasCode(err, "NOPERM") {
		t.Errorf("error = %v, want NOPERM", err)
	}
}
