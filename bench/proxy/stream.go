package proxy

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// stream is one kind of a client's traffic, and what became of it.
type stream struct {
	clients int           // of each proxy; 0 is 1
	depth   int           // commands in a pipeline
	pause   time.Duration // between pipelines
	// next returns a command, and its one right reply or nil for any. It is called concurrently.
	next func() (command []string, want []byte)

	mu        sync.Mutex
	exchanges [][]exchange // in blocks, since copying one long list as it grows would stall every client
	wrong     error        // the first reply that was neither right nor an error
}

// exchange is one pipeline.
type exchange struct {
	client         int
	sent, answered time.Time
	ok, failed     int
}

// run is one client. It goes on through errors and lost connections, until ctx ends.
func (s *stream) run(ctx context.Context, client int, addr string) {
	for ctx.Err() == nil {
		conn, err := net.Dial("tcp", addr)
		if err != nil {
			s.record(exchange{client: client, sent: time.Now(), answered: time.Now(), failed: 1})
			time.Sleep(10 * time.Millisecond)
			continue
		}
		for ctx.Err() == nil && s.exchange(client, conn) {
			time.Sleep(s.pause)
		}
		conn.Close()
	}
}

// exchange sends one pipeline, and reports whether the connection lasted.
func (s *stream) exchange(client int, conn net.Conn) bool {
	var buf []byte
	wanted := make([][]byte, s.depth)
	for i := range wanted {
		var command []string
		command, wanted[i] = s.next()
		buf = resp.AppendCommand(buf, command...)
	}
	e := exchange{client: client, sent: time.Now()}
	_ = conn.SetDeadline(e.sent.Add(time.Minute))
	_, err := conn.Write(buf)
	var scanner resp.Scanner
	in := buf[:0]
	for len(wanted) > 0 && err == nil {
		var n int
		if n, err = scanner.Scan(in); n == 0 && err == nil {
			in = slices.Grow(in, 4096)
			n, err = conn.Read(in[len(in):cap(in)])
			in = in[:len(in)+n]
			continue
		}
		if n > 0 && in[0] != '-' {
			e.ok++
			s.check(in[:n], wanted[0])
		}
		in, wanted = in[n:], wanted[1:]
	}
	e.answered, e.failed = time.Now(), s.depth-e.ok
	s.record(e)
	if e.failed > 0 { // errors come fast, and a client that spins on them would take the CPU from the recovery
		time.Sleep(5 * time.Millisecond)
	}
	return err == nil
}

func (s *stream) check(reply, want []byte) {
	if want != nil && string(reply) != string(want) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.wrong = fmt.Errorf("a wrong answer: %.100q, for %.100q", reply, want)
	}
}

func (s *stream) record(e exchange) {
	s.mu.Lock()
	defer s.mu.Unlock()
	last := len(s.exchanges) - 1
	if last < 0 || len(s.exchanges[last]) == cap(s.exchanges[last]) {
		s.exchanges = append(s.exchanges, make([]exchange, 0, 4096))
		last++
	}
	s.exchanges[last] = append(s.exchanges[last], e)
}

// summary is what a stream's clients saw within some time.
type summary struct {
	ok, failed int
	rate       float64       // successes a second
	longest    time.Duration // wait for a pipeline's replies
	// recovered is how long it took until no command failed any more, and every client had been answered.
	// It is the whole time, if some client's last command failed.
	recovered time.Duration
}

// between sums up the exchanges that ended within a time.
func (s *stream) between(start, end time.Time) (sum summary) {
	s.mu.Lock()
	defer s.mu.Unlock()
	recovered := map[int]time.Time{} // by client; zero while it fails
	for _, e := range slices.Concat(s.exchanges...) {
		if e.answered.Before(start) || e.answered.After(end) {
			continue
		}
		sum.ok += e.ok
		sum.failed += e.failed
		sum.longest = max(sum.longest, e.answered.Sub(e.sent))
		if e.failed > 0 {
			recovered[e.client] = time.Time{}
		} else if recovered[e.client].IsZero() {
			recovered[e.client] = e.answered
		}
	}
	for _, at := range recovered {
		if at.IsZero() {
			at = end
		}
		sum.recovered = max(sum.recovered, at.Sub(start))
	}
	sum.rate = float64(sum.ok) / end.Sub(start).Seconds()
	return sum
}

// load runs the streams' clients. The function returned stops them, and reports any wrong answer.
func (l *lab) load(proxies []*contender, streams ...*stream) (stop func() error) {
	ctx, cancel := context.WithCancel(l.ctx)
	var clients sync.WaitGroup
	for _, s := range streams {
		for i, c := range slices.Repeat(proxies, max(s.clients, 1)) {
			clients.Go(func() { s.run(ctx, i, c.addr) })
		}
	}
	return func() error {
		cancel()
		clients.Wait()
		for _, s := range streams {
			if s.wrong != nil {
				return s.wrong
			}
		}
		return l.ctx.Err()
	}
}
