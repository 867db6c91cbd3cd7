package proxy

import (
	"fmt"
	"net"
	"strings"
	"time"
)

// gap is how far the fullest node is over the mean, by the nodes' own DBSIZE.
func (l *lab) gap(c *contender) (float64, error) {
	var most, total int64
	for _, addr := range c.nodes {
		_, n, err := l.ask(addr, "DBSIZE")
		if err != nil {
			return 0, err
		}
		most = max(most, n)
		total += n
	}
	return float64(most) - float64(total)/float64(len(c.nodes)), nil
}

func measureSize(l *lab, c *contender, keys int) error {
	each := float64(keys)
	directoryCPU, directoryBytes := l.serverCPU(c.directory), l.info(c.directory, "used_memory")
	cpu, resident := c.cpu(), c.memory("VmRSS")
	if err := l.fill(c, "key", keys, value); err != nil {
		return err
	}
	cpu = c.cpu() - cpu
	gap, err := l.gap(c)
	if err != nil {
		return err
	}
	status, err := l.status(c)
	if err != nil {
		return err
	}
	cpuAfter, bytesAfter := l.serverCPU(c.directory), l.info(c.directory, "used_memory")
	fmt.Fprintf(l.out, "%d keys on %d nodes: gap %.1f\n", keys, len(c.nodes), gap)
	fmt.Fprintf(l.out, "a new key: proxy %.2f µs, directory %.2f µs\n", cpu/each, (cpuAfter-directoryCPU)/each)
	fmt.Fprintf(l.out, "bytes a key: directory %.1f, cache %.1f, the proxy's whole growth %.1f\n",
		(bytesAfter-directoryBytes)/each, float64(status.CacheBytes)/float64(status.CacheKeys), (c.memory("VmRSS")-resident)/each)
	get := works[0]
	get.keys = keys
	r, err := l.benchmark(c, get)
	if err != nil {
		return err
	}
	fmt.Fprintf(l.out, "GET of a known key, pipeline 16: proxy %.2f µs, %.0f a second\n", r.cpu, r.rate)

	if err := l.restart(c); err != nil {
		return err
	}
	if err := l.verify(c, "key", keys); err != nil {
		return fmt.Errorf("after kill -9: %w", err)
	}
	c.kill()
	if _, _, err := l.ask(c.directory, "FLUSHALL"); err != nil {
		return err
	}
	start := time.Now()
	if err := l.restart(c); err != nil {
		return err
	}
	if err := l.awaitServing(c); err != nil {
		return err
	}
	fmt.Fprintf(l.out, "rebuild: %.0f keys a second, proxy peak %.0f MB\n", each/time.Since(start).Seconds(), c.memory("VmHWM")/1e6)
	if err := l.verify(c, "key", keys); err != nil {
		return fmt.Errorf("after a flush of the directory: %w", err)
	}
	fmt.Fprintln(l.out, "every key read back after kill -9, and after a flush of the directory")
	return nil
}

func measureExpiry(l *lab, c *contender, keys int) error {
	const steps = 10
	start := time.Now()
	for step := range steps {
		end := keys * (step + 1) / steps
		if err := drive(l.ctx, c.addr, keys*step/steps, end, func(i int) []string { return []string{"SET", key("key", i), value, "EX", "1"} }, nil); err != nil {
			return err
		}
		status, err := l.status(c)
		if err != nil {
			return err
		}
		bytes := l.info(c.directory, "used_memory")
		fmt.Fprintf(l.out, "%9d keys in %3.0f s: %8d entries, directory %3.0f MB, proxy %3.0f MB\n",
			end, time.Since(start).Seconds(), status.Entries, bytes/1e6, c.memory("VmRSS")/1e6)
	}
	return nil
}

func measureIdle(l *lab, c *contender, clients int) error {
	before := c.memory("VmRSS")
	for range clients {
		conn, err := net.Dial("tcp", c.addr)
		if err != nil {
			return fmt.Errorf("%w (is `ulimit -n` high enough?)", err)
		}
		defer conn.Close()
		if err := roundTrip(conn, []byte("SET k v\r\n"), 1, nil); err != nil {
			return err
		}
	}
	idle := c.memory("VmRSS")
	fmt.Fprintf(l.out, "%d idle clients: %.0f bytes each, %.0f MB in all\n", clients, (idle-before)/float64(clients), idle/1e6)

	if err := l.fill(c, "large", 50, strings.Repeat("x", 1<<20)); err != nil {
		return err
	}
	burst, err := l.benchmark(c, work{command: "GET large:__rand_int__", pipeline: 8, requests: 2000, keys: 50})
	if err != nil {
		return err
	}
	select {
	case <-l.ctx.Done():
	case <-time.After(10 * time.Second):
	}
	fmt.Fprintf(l.out, "a burst of 1 MiB values: peak %.0f MB, and %.0f MB ten seconds later\n", burst.peak/1e6, c.memory("VmRSS")/1e6)
	return l.ctx.Err()
}
