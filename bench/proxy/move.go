package proxy

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/twem"
)

func measureMoves(l *lab, c *contender, keys int) error {
	nodes := len(c.nodes)
	if err := l.fill(c, "key", keys, value); err != nil {
		return err
	}
	start := time.Now()
	c.resetPeak()
	if _, err := l.operate(c, "adopt"); err != nil {
		return err
	}
	fmt.Fprintf(l.out, "adopt: %.0f keys a second, proxy peak %.0f MB\n", float64(keys)/time.Since(start).Seconds(), c.memory("VmHWM")/1e6)

	// Adoption moves no key, so the old ring tells which are on the last node. That node is never drained.
	var servers []twem.Server
	for i := range nodes {
		servers = append(servers, twem.Server{Name: fmt.Sprint("n", i), Weight: 1})
	}
	ring, err := twem.NewRing("ketama", "md5", "", servers)
	if err != nil {
		return err
	}
	var staying []string
	for i := range min(keys, 10_000) {
		if name := key("key", i); ring.Locate([]byte(name)) == nodes-1 {
			staying = append(staying, name)
		}
	}
	read := func(i int) []string { return []string{"GET", staying[i%len(staying)]} }
	if err := drive(l.ctx, c.addr, 0, len(staying), read, nil); err != nil { // so that they are cached
		return err
	}
	if err := l.latency(c, "other keys, idle", read, func() error { time.Sleep(time.Second); return nil }); err != nil {
		return err
	}
	if err := l.move(c, "node", "drain", "n0"); err != nil {
		return err
	}
	if nodes > 2 {
		if err := l.latency(c, "other keys, during that drain", read, func() error { return l.move(c, "node", "drain", "n1") }); err != nil {
			return err
		}
	}
	if _, err := l.operate(c, "node", "add", c.nodes[0]+":1", "n0"); err != nil {
		return err
	}
	absent := func(i int) []string { return []string{"GET", key("absent", i)} }
	if err := l.latency(c, "uncached keys, during that rebalance", absent, func() error { return l.move(c, "rebalance") }); err != nil {
		return err
	}
	pair := func(int) []string {
		return []string{"MSETNX", key("key", rand.IntN(keys)), value, key("key", rand.IntN(keys)), value}
	}
	if err := l.latency(c, "a command on two random keys, gathering if apart", pair, func() error { time.Sleep(2 * time.Second); return nil }); err != nil {
		return err
	}
	return l.verify(c, "key", keys)
}

func (l *lab) move(c *contender, job ...string) error {
	start := time.Now()
	var report mover.MoveReport
	err := l.operateInto(c, &report, append(job, "--rate", "10000000")...)
	if err == nil {
		fmt.Fprintf(l.out, "%s: %d keys, %.0f a second\n", strings.Join(job, " "), report.Moved, float64(report.Moved)/time.Since(start).Seconds())
	}
	return err
}

// latency times one client's commands, a millisecond apart, for as long as during runs.
func (l *lab) latency(c *contender, what string, command func(i int) []string, during func() error) error {
	conn, err := net.Dial("tcp", c.addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	request := func(i int) error { return roundTrip(conn, resp.AppendCommand(nil, command(i)...), 1, nil) }
	times, err := timeDuring(l.ctx, time.Millisecond, request, during)
	if err != nil {
		return err
	}
	at := func(percent int) time.Duration { return times[len(times)*percent/100].Round(10 * time.Microsecond) }
	fmt.Fprintf(l.out, "%s: p50 %v, p90 %v, p99 %v, of %d\n", what, at(50), at(90), at(99), len(times))
	return nil
}
