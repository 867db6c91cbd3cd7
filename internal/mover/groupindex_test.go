package mover_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// nodeSizes are on either side of the size up to which a node is scanned again in a move.
var nodeSizes = map[string]int{"small nodes": 0, "large nodes": 21_000}

// populate gives each node keys of a tag of its own, for the first proxy to find.
func populate(t *testing.T, rig *proxytest.Rig, keys int) {
	for i, n := range rig.Nodes {
		redistest.Must(t, n.Client.Do(t.Context(), "DEBUG", "POPULATE", keys, fmt.Sprintf("{filler%d}", i)).Err())
	}
}

// relayReplies relays to a server, and passes each connection's replies and pushes through an edit of its own.
func relayReplies(t *testing.T, target string, newEdit func() func(reply []byte) []byte) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", target)
			if err != nil {
				client.Close()
				continue
			}
			go func() {
				defer server.Close()
				_, _ = io.Copy(server, client)
			}()
			go editReplies(client, server, newEdit())
		}
	}()
	return listener.Addr().String()
}

func editReplies(client, server net.Conn, edit func([]byte) []byte) {
	defer client.Close()
	var scanner resp.Scanner
	var in []byte
	for buf := make([]byte, 64<<10); ; {
		if size, _ := scanner.Scan(in); size > 0 {
			_, _ = client.Write(edit(in[:size]))
			in = in[size:]
			continue
		}
		n, err := server.Read(buf)
		if err != nil {
			return
		}
		in = append(in, buf[:n]...)
	}
}

// delayPushes lets five replies overtake each push.
func delayPushes() func([]byte) []byte {
	var pushes []byte
	overtaken := 0
	return func(reply []byte) []byte {
		if reply[0] == '>' {
			pushes = append(pushes, reply...)
			overtaken = 0
			return nil
		}
		if overtaken++; overtaken <= 5 {
			return reply
		}
		reply = append(pushes, reply...)
		pushes = nil
		return reply
	}
}

// losePush drops the report of one key.
func losePush() func([]byte) []byte {
	return func(reply []byte) []byte {
		if reply[0] == '>' && bytes.Contains(reply, []byte("{t}late")) {
			return nil
		}
		return reply
	}
}

// moveWhileTheTagGains moves a tag that gains a key after its node was scanned.
func moveWhileTheTagGains(t *testing.T, nodeSize int, reports func() func([]byte) []byte) *proxytest.Proxy {
	rig := proxytest.New(t, 2)
	populate(t, rig, nodeSize)
	rig.Nodes[0].Client.Set(t.Context(), "{t}early", "v", 0)
	rig.Config.Servers[0].Addr = relayReplies(t, rig.Nodes[0].Addr, reports)
	p, gate := rig.StartGated(mover.Listed)
	moved := make(chan error)
	go func() { moved <- p.Move("{t}early", 1) }()
	gate.Await()
	p.Dial().Want("SET {t}late v", "+OK")
	gate.Open()
	redistest.Must(t, <-moved)
	return p
}

func TestRaceTheReportOfATagsNewKeyComesLate(t *testing.T) {
	t.Parallel()
	for name, size := range nodeSizes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			moveWhileTheTagGains(t, size, delayPushes).Dial().Want("EXISTS {t}early {t}late", ":2")
		})
	}
}

func TestAKeyThatIsNeverReportedIsStillFound(t *testing.T) {
	t.Parallel()
	moveWhileTheTagGains(t, nodeSizes["small nodes"], losePush).Dial().Want("EXISTS {t}late", ":1")

	p := moveWhileTheTagGains(t, nodeSizes["large nodes"], losePush)
	if report := restore(t, p, mover.RestoreOptions{}); report.Copies != 1 {
		t.Errorf("%+v", report)
	}
	p.Dial().Want("EXISTS {t}late", ":1")
}

// With IDEAPROXY_SOAK this makes 5,000 moves at each size.
func TestABusyTagMovesToAndFroWhole(t *testing.T) {
	t.Parallel()
	moves := 10
	if os.Getenv("IDEAPROXY_SOAK") != "" {
		moves = 5000
	}
	for name, size := range nodeSizes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig := proxytest.New(t, 2)
			populate(t, rig, size)
			p := rig.Start()
			p.Dial().Want("SET {t} v", "+OK")
			ctx, stop := context.WithCancel(t.Context())
			var writers sync.WaitGroup
			var written atomic.Int64
			for w := range 4 {
				writers.Go(func() { written.Add(addKeys(ctx, t, p, fmt.Sprintf("{t}%d:", w))) })
			}
			for i := 0; i < moves && !t.Failed(); i++ {
				if err := p.Move("{t}", i%2); err != nil {
					t.Error(err)
				}
			}
			stop()
			writers.Wait()
			wantSound(t, p)
			t.Logf("%d keys were added during %d moves", written.Load(), moves)
		})
	}
}

// addKeys writes new keys, and takes each back a while later, so that the tag stays small.
func addKeys(ctx context.Context, t *testing.T, p *proxytest.Proxy, prefix string) (n int64) {
	const kept = 20
	for ; ctx.Err() == nil; n++ {
		if err := p.Client.Set(t.Context(), fmt.Sprint(prefix, n), "v", 0).Err(); err != nil {
			t.Error(err)
			break
		}
		if n < kept {
			continue
		}
		old := fmt.Sprint(prefix, n-kept)
		if err := p.Client.GetDel(t.Context(), old).Err(); err != nil {
			t.Errorf("%s was acknowledged, and reads as %v", old, err)
			break
		}
	}
	return n
}
