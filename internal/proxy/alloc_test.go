package proxy

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// The test turns the loop itself. Background work allocates now and then, which the average rounds away.
func TestAKnownKeyAllocatesNothing(t *testing.T) {
	p, err := pool.New(config.Pool{
		Name: "alpha", HashTag: "{}", UnitBits: 64, CacheKeys: 100, Directory: redistest.Start(t).URL(),
		Servers: []config.Server{{Name: "a", Addr: redistest.Start(t).Addr, Weight: 1}, {Name: "b", Addr: redistest.Start(t).Addr, Weight: 1}},
	}, pool.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer p.Close()
	s := &Server{options: Options{MaxRead: event.MaxTransfer, Budget: flow.NewBudget(flow.DefaultLimit)}, started: time.Now()}
	s.pool.Store(p)
	l, err := newLoop(s)
	if err != nil {
		t.Fatal(err)
	}
	s.loops = []*loop{l}
	defer l.finish()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err := errors.Join(err, unix.SetNonblock(pair[0], true), unix.SetNonblock(pair[1], true), p.Start(s.followers(p))); err != nil {
		t.Fatal(err)
	}
	defer unix.Close(pair[1])
	p.StartChores()
	l.clients.Add(client.Session{LoggedIn: true}, pair[0])

	var pipeline []byte
	for _, command := range []string{"SET a 1", "SET {t}b 2", "SET c 3", "GET a", "MGET a {t}b c"} {
		pipeline = resp.AppendCommand(pipeline, bytes.Fields([]byte(command))...)
	}
	const want = "+OK\r\n+OK\r\n+OK\r\n$1\r\n1\r\n*3\r\n$1\r\n1\r\n$1\r\n2\r\n$1\r\n3\r\n"
	got := make([]byte, len(want))
	allocs := testing.AllocsPerRun(2000, func() {
		_, _ = unix.Write(pair[1], pipeline)
		for have := 0; have < len(got); {
			l.turn()
			n, _ := unix.Read(pair[1], got[have:])
			have += max(n, 0)
		}
	})
	if allocs != 0 || string(got) != want {
		t.Errorf("%v allocations, and replies %q", allocs, got)
	}
}
