package keycopy

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// server has one connection for the code under test, and one for the test itself.
type server struct {
	conn, admin *node.Conn
	t           *testing.T
}

func startServer(t *testing.T, args ...string) server {
	t.Helper()
	addr := redistest.Start(t, args...).Addr
	dial := func() *node.Conn {
		c, err := node.Dialer{Pool: "alpha", Timeout: 30 * time.Second}.Dial(t.Context(), addr, node.Name{Role: node.Control})
		redistest.Must(t, err)
		t.Cleanup(c.Close)
		return c
	}
	return server{dial(), dial(), t}
}

func startPair(t *testing.T) (src, dst server) {
	t.Helper()
	return startServer(t), startServer(t)
}

// eachWay runs a test with dumps and with plain commands.
func eachWay(t *testing.T, test func(t *testing.T, src, dst server, c Copier)) {
	t.Parallel()
	for _, dumps := range []bool{true, false} {
		t.Run(fmt.Sprintf("dumps=%v", dumps), func(t *testing.T) {
			t.Parallel()
			src, dst := startPair(t)
			test(t, src, dst, Copier{Src: src.conn, Dst: dst.conn, Dumps: dumps, Chunk: 7})
		})
	}
}

func (s server) do(args ...string) resp.Value {
	s.t.Helper()
	reply, err := s.admin.Do(args...)
	if err != nil {
		s.t.Fatalf("%.200q: %v", args, err)
	}
	return reply
}

// run takes commands separated by semicolons, and returns the last reply.
func (s server) run(script string) (last resp.Value) {
	s.t.Helper()
	for command := range strings.SplitSeq(script, ";") {
		if args := strings.Fields(command); len(args) > 0 {
			last = s.do(args...)
		}
	}
	return last
}

func (s server) has(command string) bool {
	return !s.do("COMMAND", "INFO", command).Elems[0].Null()
}

// describe reads a key without the code under test, and alike on every version.
func (s server) describe(key string) string {
	s.t.Helper()
	kind := string(s.do("TYPE", key).Text)
	switch kind {
	case "zset": // a digest depends on how the version prints scores
		var out strings.Builder
		for pair := range slices.Chunk(s.do("ZRANGE", key, "0", "-1", "WITHSCORES").Elems, 2) {
			score, err := strconv.ParseFloat(string(pair[1].Text), 64)
			redistest.Must(s.t, err)
			fmt.Fprintf(&out, "%q %x ", pair[0].Text, score)
		}
		return out.String()
	case "stream": // a digest leaves out the groups
		return render(s.do("XINFO", "STREAM", key, "FULL", "COUNT", "0"))
	}
	return kind + render(s.do("DEBUG", "DIGEST-VALUE", key))
}

// render leaves out the properties of a stream that depend on the version or the packing.
func render(v resp.Value) string {
	if v.Kind != '*' {
		return fmt.Sprintf("%c%q%d ", v.Kind, v.Text, v.Int)
	}
	skipped := strings.Fields(`radix-tree-keys radix-tree-nodes seen-time active-time lag nacked-count
		idmp-duration idmp-maxsize pids-tracked iids-tracked iids-added iids-duplicates`)
	var out strings.Builder
	for i := 0; i < len(v.Elems); i++ {
		if slices.Contains(skipped, string(v.Elems[i].Text)) {
			i++
		} else {
			out.WriteString(render(v.Elems[i]))
		}
	}
	return "[" + out.String() + "]"
}

func mustCopy(t *testing.T, c Copier, keys ...string) (copied, taken []string) {
	t.Helper()
	copied, taken, err := c.Copy(keys)
	redistest.Must(t, err)
	slices.Sort(copied)
	slices.Sort(taken)
	return copied, taken
}

func wantVerdict(t *testing.T, a, b server, key string, want Verdict) {
	t.Helper()
	got, err := Equal(a.conn, b.conn, key)
	if err != nil || got != want {
		t.Errorf("Equal(%q) = %q, %v; want %q", key, got, err, want)
	}
}

func wantFaithful(t *testing.T, src, dst server, key string) {
	t.Helper()
	if got, want := dst.describe(key), src.describe(key); got != want {
		t.Errorf("key %q, from %s to %s:\n got %.2000s\nwant %.2000s", key, src.conn.Server, dst.conn.Server, got, want)
	}
	got, want := dst.do("PEXPIRETIME", key).Int, src.do("PEXPIRETIME", key).Int
	if (got < 0) != (want < 0) || got < want-10 || got > want+30_000 {
		t.Errorf("key %q expires at %d, want %d", key, got, want)
	}
	wantVerdict(t, src, dst, key, Same)
}

func wantError(t *testing.T, err error, words ...string) {
	t.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Errorf("error = %v, want %q in it", err, word)
		}
	}
}

// wantInStep fails if a connection has replies unread.
func wantInStep(t *testing.T, servers ...server) {
	t.Helper()
	for _, s := range servers {
		if reply, err := s.conn.Do("ECHO", "in step"); err != nil || string(reply.Text) != "in step" {
			t.Errorf("ECHO gave %q, %v", reply.Text, err)
		}
	}
}
