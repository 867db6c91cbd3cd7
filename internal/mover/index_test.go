package mover_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/redistest"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// nodeSizes are on either side of the size up to which a node is scanned again in a move.
var nodeSizes = map[string]int{"small nodes": 0, "large nodes": 21_000}

// populate gives each node keys of a tag of its own, for the first proxy to find.
func populate(t *testing.T, rig *proxytest.Rig, keys int) {
	for i, n := range rig.Nodes {
		redistest.Must(t, n.Client.Do(t.Context(), "DEBUG", "POPULATE", keys, fmt.Sprintf("{filler%d}", i)).Err())
	}
}

// lateReports relays to a node, and lets some replies overtake each of its pushes.
func lateReports(t *testing.T, target string) string {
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
			go delayPushes(client, server)
		}
	}()
	return listener.Addr().String()
}

func delayPushes(client, server net.Conn) {
	const overtakers = 5
	defer client.Close()
	var scanner resp.Scanner
	var in, pushes []byte
	overtaken := 0
	for buf := make([]byte, 64<<10); ; {
		size, _ := scanner.Scan(in)
		switch {
		case size == 0:
			n, err := server.Read(buf)
			if err != nil {
				return
			}
			in = append(in, buf[:n]...)
		case in[0] == '>':
			pushes = append(pushes, in[:size]...)
			overtaken = 0
		default:
			overtaken++
			if overtaken > overtakers {
				_, _ = client.Write(pushes)
				pushes = nil
			}
			_, _ = client.Write(in[:size])
		}
		in = in[size:]
	}
}

func TestRaceTheReportOfATagsNewKeyComesLate(t *testing.T) {
	t.Parallel()
	for name, size := range nodeSizes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig := proxytest.New(t, 2)
			populate(t, rig, size)
			rig.Nodes[0].Client.Set(t.Context(), "{t}early", "v", 0)
			rig.Config.Servers[0].Addr = lateReports(t, rig.Nodes[0].Addr)
			p, gate := rig.StartGated(mover.Listed)
			moved := make(chan error)
			go func() { moved <- p.Move("{t}early", 1) }()
			gate.Await()
			c := p.Dial()
			c.Want("SET {t}late v", "+OK")
			gate.Open()
			redistest.Must(t, <-moved)
			c.Want("EXISTS {t}early {t}late", ":2")
		})
	}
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
