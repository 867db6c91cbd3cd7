// Package statsport is twemproxy's stats port, so that the exporters written for it keep working.
// It owns that report's format. It is given its figures, and must not touch the proxy.
package statsport

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// Version is the twemproxy whose report this is.
const Version = "0.5.0"

// Pool is the counters of one pool.
type Pool struct {
	Name string
	stats.Snapshot
}

type counter[Of any] struct {
	name, meaning string
	read          func(Of) int64
}

// Both lists are in the order of twemproxy's report.
var poolCounters = []counter[Pool]{
	{"client_eof", "clients that hung up", func(p Pool) int64 { return p.ClientEOF }},
	{"client_err", "clients lost to an error", func(p Pool) int64 { return p.ClientErr }},
	{"client_connections", "clients connected now", func(p Pool) int64 { return p.ClientConnections }},
	{"server_ejects", "ejections of a node", func(p Pool) int64 { return p.ServerEjects }},
	{"forward_error", "commands that could not be forwarded", func(p Pool) int64 { return p.ForwardError }},
	{"fragments", "parts of commands split over nodes", func(p Pool) int64 { return p.Fragments }},
}

type node = stats.Node

var nodeCounters = []counter[node]{
	{"server_eof", "connections that the node closed", func(n node) int64 { return n.EOF }},
	{"server_err", "connections lost to an error", func(n node) int64 { return n.Err }},
	{"server_timedout", "connections lost to a timeout", func(n node) int64 { return n.TimedOut }},
	{"server_connections", "connections open now", func(n node) int64 { return n.Connections }},
	{"server_ejected_at", "last ejection in Unix microseconds, or 0", func(n node) int64 { return max(n.EjectedAt.UnixMicro(), 0) }},
	{"requests", "commands sent", func(n node) int64 { return n.Requests }},
	{"request_bytes", "bytes of those commands", func(n node) int64 { return n.RequestBytes }},
	{"responses", "replies received", func(n node) int64 { return n.Responses }},
	{"response_bytes", "bytes of those replies", func(n node) int64 { return n.ResponseBytes }},
	{"in_queue", "commands not yet written", func(n node) int64 { return n.InQueue }},
	{"in_queue_bytes", "bytes of those commands", func(n node) int64 { return n.InQueueBytes }},
	{"out_queue", "commands written and not yet answered", func(n node) int64 { return n.OutQueue }},
	{"out_queue_bytes", "bytes of those commands", func(n node) int64 { return n.OutQueueBytes }},
}

// Describe writes what each counter means.
func Describe(w io.Writer) {
	describe(w, "pool", poolCounters)
	describe(w, "server", nodeCounters)
}

func describe[Of any](w io.Writer, title string, counters []counter[Of]) {
	fmt.Fprintf(w, "\n%s stats:\n", title)
	for _, c := range counters {
		fmt.Fprintf(w, "  %-20s%q\n", c.name, c.meaning)
	}
}

// report returns one line of JSON. Even its spaces are twemproxy's, since scripts grep it.
func report(host string, started, now time.Time, pools []Pool) []byte {
	total, current := connections(pools)
	b := fmt.Appendf(nil, `{"service":"nutcracker", "source":%s, "version":%q, "uptime":%d, "timestamp":%d, "total_connections":%d, "curr_connections":%d`,
		quote(host), Version, now.Sub(started)/time.Second, now.Unix(), total, current)
	for i, p := range pools {
		b = openObject(b, i, p.Name, poolCounters, p)
		for j, n := range slices.SortedFunc(slices.Values(p.Nodes), shorterFirst) {
			b = append(openObject(b, j, n.Name, nodeCounters, n), '}')
		}
		b = append(b, '}')
	}
	return append(b, "}\n"...)
}

// openObject starts the nth object among its siblings, which follow their parent's counters.
func openObject[Of any](b []byte, nth int, name string, counters []counter[Of], of Of) []byte {
	b = append(b, ',')
	if nth == 0 {
		b = append(b, ' ')
	}
	b = fmt.Appendf(b, "%s: {", quote(name))
	for i, c := range counters {
		if i > 0 {
			b = append(b, ", "...)
		}
		b = fmt.Appendf(b, "%q:%d", c.name, c.read(of))
	}
	return b
}

// connections counts as twemproxy does: clients, connections to nodes, and each pool's listener.
func connections(pools []Pool) (total, current int64) {
	for _, p := range pools {
		total += 1 + p.TotalClients
		current += 1 + p.ClientConnections
		for _, n := range p.Nodes {
			total += n.TotalConnections
			current += n.Connections
		}
	}
	return total, current
}

func shorterFirst(a, b node) int {
	return cmp.Or(cmp.Compare(len(a.Name), len(b.Name)), cmp.Compare(a.Name, b.Name))
}

func quote(s string) []byte {
	quoted, _ := json.Marshal(s) // a string always can be
	return quoted
}

const (
	maxReaders   = 64 // at once; more wait in the listen queue
	writeTimeout = 5 * time.Second
	linger       = time.Second
	maxIgnored   = 64 << 10 // bytes that a reader may send
)

// Serve writes a report to each connection and closes it, until ctx ends. It closes the listener.
func Serve(ctx context.Context, listener *net.TCPListener, pools func() []Pool) {
	context.AfterFunc(ctx, func() { listener.Close() })
	host, _ := os.Hostname() // an empty one will do
	started, slots := time.Now(), make(chan struct{}, maxReaders)
	var readers sync.WaitGroup
	defer readers.Wait()
	for {
		conn, err := listener.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(100 * time.Millisecond) // out of descriptors, most likely
			continue
		}
		slots <- struct{}{}
		readers.Go(func() {
			defer func() { <-slots }()
			defer context.AfterFunc(ctx, func() { conn.Close() })()
			send(conn, report(host, started, time.Now(), pools()))
		})
	}
}

func send(conn *net.TCPConn, report []byte) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(writeTimeout))
	if _, err := conn.Write(report); err != nil || conn.CloseWrite() != nil {
		return
	}
	// Closing with a request unread, such as curl's, would reset the connection and could lose the report.
	_ = conn.SetDeadline(time.Now().Add(linger))
	_, _ = io.CopyN(io.Discard, conn, maxIgnored)
}
