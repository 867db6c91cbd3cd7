package proxy

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
)

const groupedSetting = "unit_bits: 16"

// measureGroups fills a grouped pool in steps, with a rebalance after each.
func measureGroups(l *lab, c *contender, keys int) error {
	fmt.Fprintln(l.out, "| Keys | Gap | After `rebalance` | Keys moved | It took | Overrides | Directory MB | Proxy MB |")
	fmt.Fprintln(l.out, "|--:|--:|--:|--:|--:|--:|--:|--:|")
	filled := 0
	for _, end := range []int{keys / 20, keys / 2, keys} {
		if err := drive(l.ctx, c.addr, filled, end, func(i int) []string { return []string{"SET", key("key", i), "v"} }, nil); err != nil {
			return err
		}
		filled = end
		resident := c.memory("VmRSS")
		before, err := l.gap(c)
		if err != nil {
			return err
		}
		start := time.Now()
		var report mover.MoveReport
		if err := l.operateInto(c, &report, "rebalance"); err != nil {
			return err
		}
		took := time.Since(start)
		after, err := l.gap(c)
		if err != nil {
			return err
		}
		status, err := l.status(c)
		if err != nil {
			return err
		}
		fmt.Fprintf(l.out, "| %d | %.0f | %.0f | %d (%.3f%%) | %.1f s | %d | %.1f | %.0f, and %.0f at most |\n", end, before, after,
			report.Moved, 100*float64(report.Moved)/float64(end), took.Seconds(), status.Groups.Overrides,
			l.info(c.directory, "used_memory")/1e6, resident/1e6, c.memory("VmHWM")/1e6)
	}
	if err := l.move(c, "node", "drain", "n0"); err != nil {
		return err
	}
	return drive(l.ctx, c.addr, 0, keys, func(i int) []string { return []string{"GET", key("key", i)} }, []byte("$1\r\nv\r\n"))
}

// measureRegroup changes a per-key pool to groups while a client reads.
func measureRegroup(l *lab, c *contender, keys int) error {
	if err := l.fill(c, "key", keys, value); err != nil {
		return err
	}
	read := func(int) []string { return []string{"GET", key("key", rand.IntN(keys))} }
	if err := l.latency(c, "random keys, during that regroup", read, func() error { return l.move(c, "regroup") }); err != nil {
		return err
	}
	return l.verify(c, "key", keys)
}

// operateInto is operate, and decodes the command's report.
func (l *lab) operateInto(c *contender, report *mover.MoveReport, args ...string) error {
	text, err := l.operate(c, args...)
	if err != nil {
		return err
	}
	return json.Unmarshal(text, report)
}

// measureGroupedOutage kills the directory of 3 proxies on 4 nodes for a while, starts a fourth proxy meanwhile, and brings it back empty.
func (r faultRun) measureGroupedOutage() error {
	directory, err := r.server()
	if err != nil {
		return err
	}
	settings := []string{"directory: redis://" + directory.Addr, groupedSetting}
	f, err := r.filledFleet("ideaproxy", settings...)
	if err != nil {
		return err
	}
	stored, plain, newTags := r.trafficOfPool(), newKeys("new:%d", 5*time.Millisecond), newKeys("{new%d}", 5*time.Millisecond)
	stop := r.load(f.proxies, stored, plain, newTags)
	defer func() { _ = stop() }()
	began := time.Now()
	time.Sleep(steadyFor)
	lost := time.Now()
	directory.Kill()
	late := &contender{name: f.name, nodes: f.proxies[0].nodes}
	if err := r.start(late, append(settings, faultTimeout, `hash_tag: "{}"`)...); err != nil {
		return err
	}
	started := time.Since(lost)
	ofLate := useKeys(1, time.Millisecond, func() string { return key("key", rand.IntN(r.keys)) })
	stopLate := r.load([]*contender{late}, ofLate)
	defer func() { _ = stopLate() }()
	time.Sleep(time.Until(lost.Add(r.outage)))
	if err := directory.Restart(); err != nil {
		return err
	}
	back := time.Now()
	if err := r.awaitServing(late); err != nil {
		return err
	}
	rebuilt := time.Since(back)
	time.Sleep(observeFor)
	end := time.Now()
	throughput := fmt.Sprintf("%.0f a second before, %.0f without it, and %.0f after; whole again within %v",
		stored.between(began, lost).rate, stored.between(lost, back).rate, stored.between(back, end).rate, rebuilt.Round(time.Millisecond))
	for _, row := range []struct {
		commands, note string
		*stream
	}{
		{"stored keys", throughput, stored}, {"new keys", "", plain}, {"writes to new tags", "", newTags},
		{"a proxy started meanwhile", fmt.Sprintf("served after %v", started.Round(time.Millisecond)), ofLate},
	} {
		waits := fmt.Sprintf("longest in the second after the kill %v, and in the two after the return %v. ",
			row.between(lost, lost.Add(time.Second)).longest.Round(time.Millisecond), row.between(back, back.Add(2*time.Second)).longest.Round(time.Millisecond))
		r.row(fmt.Sprintf("Directory down for %v, back empty", r.outage), groupedName, row.commands,
			row.between(lost, end), row.between(lost, end).recovered, end.Sub(lost), waits+row.note)
	}
	return cmp.Or(stop(), stopLate())
}
