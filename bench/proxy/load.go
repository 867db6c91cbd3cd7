package proxy

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/csv"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

var value = strings.Repeat("x", 64)

// key is the name that redis-benchmark makes of prefix:__rand_int__.
func key(prefix string, i int) string { return fmt.Sprintf("%s:%012d", prefix, i) }

func (l *lab) fill(c *contender, prefix string, keys int, value string) error {
	return drive(l.ctx, c.addr, 0, keys, func(i int) []string { return []string{"SET", key(prefix, i), value} }, nil)
}

// verify reads every key back.
func (l *lab) verify(c *contender, prefix string, keys int) error {
	return drive(l.ctx, c.addr, 0, keys, func(i int) []string { return []string{"GET", key(prefix, i)} }, resp.AppendBulk(nil, value))
}

// drive sends the commands numbered from first up to end, in pipelines on a few
// connections, and checks the replies as expect does.
func drive(ctx context.Context, addr string, first, end int, command func(i int) []string, want []byte) error {
	const connections, pipeline = 4, 250
	group, ctx := errgroup.WithContext(ctx)
	for start := first; start < min(end, first+connections*pipeline); start += pipeline {
		group.Go(func() error {
			conn, err := (&net.Dialer{}).DialContext(ctx, "tcp", addr)
			if err != nil {
				return err
			}
			defer conn.Close()
			defer context.AfterFunc(ctx, func() { conn.Close() })()
			var buf []byte
			for at := start; at < end && err == nil; at += connections * pipeline {
				count := min(pipeline, end-at)
				buf = buf[:0]
				for i := range count {
					buf = resp.AppendCommand(buf, command(at+i)...)
				}
				err = roundTrip(conn, buf, count, want)
			}
			return err
		})
	}
	return group.Wait()
}

// roundTrip sends a pipeline of count commands, and reads their replies into the pipeline's memory.
func roundTrip(conn net.Conn, pipeline []byte, count int, want []byte) error {
	if _, err := conn.Write(pipeline); err != nil {
		return err
	}
	return expect(conn, pipeline[:0], count, want)
}

// expect reads count replies into in. It fails on an error reply, or on any but want if that is given.
func expect(conn net.Conn, in []byte, count int, want []byte) error {
	var scanner resp.Scanner
	for count > 0 {
		n, err := scanner.Scan(in)
		if n > 0 && (in[0] == '-' || want != nil && !bytes.Equal(in[:n], want)) {
			return fmt.Errorf("unexpected reply %.200q", in[:n])
		} else if n > 0 {
			in = in[n:]
			count--
		} else if err == nil {
			in = slices.Grow(in, 4096)
			n, err = conn.Read(in[len(in):cap(in)])
			in = in[:len(in)+n]
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// timeDuring repeats a request, with a pause after each, for as long as during
// runs and at least once. It returns the times taken, in rising order.
func timeDuring(ctx context.Context, pause time.Duration, request func(i int) error, during func() error) (times []time.Duration, err error) {
	ctx, stop := context.WithCancel(ctx)
	var group errgroup.Group
	group.Go(func() error {
		defer stop()
		return during()
	})
	group.Go(func() (err error) {
		for i := 0; err == nil && (i == 0 || ctx.Err() == nil); i++ {
			start := time.Now()
			err = request(i)
			times = append(times, time.Since(start))
			time.Sleep(pause)
		}
		return err
	})
	err = group.Wait()
	slices.Sort(times)
	return times, err
}

// result is one run of redis-benchmark. Latencies are in milliseconds, and CPU in microseconds a request.
type result struct{ rate, p50, p99, cpu, directoryCPU, nodesCPU, peak float64 }

// benchmark runs a work with 50 clients. redis-benchmark fails on an error reply.
func (l *lab) benchmark(c *contender, w work) (r result, err error) {
	host, port, err := net.SplitHostPort(c.addr)
	if err != nil {
		return r, err
	}
	args := []string{"-h", host, "-p", port, "--csv", "-c", "50", "-n", strconv.Itoa(w.requests), "-P", strconv.Itoa(w.pipeline), "-r", strconv.Itoa(w.keys)}
	command := strings.ReplaceAll(w.command, thisRun, rand.Text()[:6])
	cmd := exec.CommandContext(l.ctx, "redis-benchmark", append(args, strings.Fields(command)...)...)
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	c.resetPeak()
	directory, nodes, cpu := l.serverCPU(c.directory), l.serverCPU(c.nodes...), c.cpu()
	text, err := cmd.Output()
	r.cpu = (c.cpu() - cpu) / float64(w.requests)
	r.peak = c.memory("VmHWM")
	r.directoryCPU = (l.serverCPU(c.directory) - directory) / float64(w.requests)
	r.nodesCPU = (l.serverCPU(c.nodes...) - nodes) / float64(w.requests)
	if err != nil {
		return r, fmt.Errorf("redis-benchmark on %s: %w: %s", c.name, err, complaints.Bytes())
	}
	rows, err := csv.NewReader(bytes.NewReader(text)).ReadAll()
	if err != nil || len(rows) != 2 {
		return r, fmt.Errorf("redis-benchmark printed %q", text)
	}
	for column, into := range map[string]*float64{"rps": &r.rate, "p50_latency_ms": &r.p50, "p99_latency_ms": &r.p99} {
		if *into, err = strconv.ParseFloat(rows[1][max(slices.Index(rows[0], column), 0)], 64); err != nil {
			return r, fmt.Errorf("redis-benchmark printed no %s", column)
		}
	}
	return r, nil
}
