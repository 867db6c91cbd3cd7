package proxy

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/redisproc"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

const (
	tags       = 1000
	steadyFor  = 3 * time.Second // the traffic runs this long before a fault
	downFor    = 2 * time.Second
	observeFor = 5 * time.Second // a fault that has no end of its own
)

// measureLostDirectory takes the directory from 3 proxies on 4 nodes, in three ways. twemproxy, which has none, gets the same traffic.
func (r faultRun) measureLostDirectory() error {
	directory, err := r.watchedDirectory()
	if err != nil {
		return err
	}
	ours, err := r.filledFleet("ideaproxy", "directory: "+directory.url, "sweep_interval: 0", fmt.Sprint("cache_keys: ", 2*r.keys+1e6))
	if err != nil {
		return err
	}
	if err := r.loseDirectory(ours, "Directory failed over", directory.failOver); err != nil {
		return err
	}
	if err := r.loseDirectory(ours, "Directory restarted", directory.restart); err != nil {
		return err
	}
	if err := r.loseNode(ours, directory.restart); err != nil {
		return err
	}
	r.stopAll()

	theirs, err := r.filledFleet(twemproxyName)
	if err != nil {
		return err
	}
	traffic := r.trafficOfPool()
	stop := r.load(theirs.proxies, traffic)
	start := time.Now()
	time.Sleep(observeFor)
	seen := traffic.between(start, time.Now())
	r.row("No directory to lose", theirs.name, "stored keys", seen, seen.recovered, observeFor, fmt.Sprintf("%.0f a second", seen.rate))
	return cmp.Or(stop(), r.loseNode(theirs, func() error { return nil }))
}

func (r faultRun) filledFleet(name string, settings ...string) (*fleet, error) {
	f, err := r.fleet(name, 3, 4, settings...)
	if err != nil {
		return nil, err
	}
	if err := r.fill(f.proxies[0], "key", r.keys, value); err != nil {
		return nil, err
	}
	return f, drive(r.ctx, f.proxies[0].addr, 0, tags, func(i int) []string { return []string{"SET", fmt.Sprintf("{%d}first", i), value} }, nil)
}

// heavily uses keys as fast as the proxies answer.
func heavily(pick func() string) *stream {
	s := useKeys(16, 0, pick)
	s.clients = 8
	return s
}

func (r faultRun) trafficOfPool() *stream {
	return heavily(func() string { return key("key", rand.IntN(r.keys)) })
}

// warmUp waits until each proxy has the whole pool in its cache, as one that has run for a while does.
func (r faultRun) warmUp(f *fleet) error {
	for _, c := range f.proxies {
		if err := r.verify(c, "key", max(r.keys/16, min(r.keys, 20_000))); err != nil {
			return err
		}
		for {
			status, err := r.status(c)
			if err != nil {
				return err
			}
			if status.CacheKeys >= r.keys {
				break
			}
			time.Sleep(200 * time.Millisecond)
		}
	}
	return nil
}

// loseDirectory reports a fault that returns once the directory is back, and the rebuild that follows.
func (r faultRun) loseDirectory(f *fleet, name string, fault func() error) error {
	if err := r.warmUp(f); err != nil {
		return err
	}
	stored, plain, newTags := r.trafficOfPool(), newKeys("new:%d", 5*time.Millisecond), newKeys("{new%d}", 5*time.Millisecond)
	oldTags := &stream{depth: 1, pause: 5 * time.Millisecond, next: func() ([]string, []byte) {
		return []string{"SET", fmt.Sprintf("{%d}first", rand.IntN(tags)), value}, resp.OK
	}}
	stop := r.load(f.proxies, stored, plain, oldTags, newTags)
	defer func() { _ = stop() }()
	began := time.Now()
	time.Sleep(steadyFor)
	lost := time.Now()
	if err := fault(); err != nil {
		return err
	}
	back := time.Now()
	time.Sleep(time.Second) // so that the proxies have noticed
	if err := r.awaitServing(f.proxies[0]); err != nil {
		return err
	}
	rebuilt := time.Now()
	time.Sleep(max(time.Second, rebuilt.Sub(back)/4))
	end := time.Now()
	throughput := fmt.Sprintf("%.0f a second before, and %.0f during the rebuild of %.1f s",
		stored.between(began, lost).rate, stored.between(back, rebuilt).rate, rebuilt.Sub(back).Seconds())
	for _, row := range []struct {
		commands, note string
		*stream
	}{{"stored keys", throughput, stored}, {"new keys", "", plain}, {"writes to stored tags", "", oldTags}, {"writes to new tags", "", newTags}} {
		r.row(name, f.name, row.commands, row.between(lost, end), row.between(back, end).recovered, end.Sub(back), row.note)
	}
	return stop()
}

// loseNode kills one node of a fleet, and then has the directory restarted.
func (r faultRun) loseNode(f *fleet, restartDirectory func() error) error {
	last := len(f.nodes) - 1
	names, err := r.sample("key:", f.nodes[:last]...)
	if err != nil {
		return err
	}
	others := heavily(pickFrom(names))
	stop := r.load(f.proxies, others)
	defer func() { _ = stop() }()
	time.Sleep(steadyFor)
	lost := time.Now()
	f.nodes[last].Kill()
	if err := restartDirectory(); err != nil {
		return err
	}
	back := time.Now()
	time.Sleep(observeFor)
	end := time.Now()
	r.row("1 node of 4 down, directory restarted", f.name, "the other nodes' keys", others.between(lost, end), others.between(back, end).recovered, observeFor, "")
	return stop()
}

// watchedDirectory is a master and its replica under one Sentinel.
type watchedDirectory struct {
	*lab
	url             string
	master, replica *redisproc.Server
	sentinel        string
}

func (l *lab) watchedDirectory() (d *watchedDirectory, err error) {
	d = &watchedDirectory{lab: l}
	if d.master, err = l.server(); err != nil {
		return nil, err
	}
	host, port, _ := net.SplitHostPort(d.master.Addr)
	if d.replica, err = l.replicate(d.master); err != nil {
		return nil, err
	}
	sentinel, err := l.server("--sentinel")
	if err != nil {
		return nil, err
	}
	d.sentinel = sentinel.Addr
	d.url = "redis+sentinel://" + d.sentinel + "?master_name=main"
	for _, command := range []string{
		"DEBUG info-period 500 tilt-trigger 60000", // a busy machine must not put it in TILT mode
		"MONITOR main " + host + " " + port + " 1",
		"SET main down-after-milliseconds 60000 failover-timeout 3000", // until failOver, lest it take a restart for a failure
	} {
		if err := d.tellSentinel(command); err != nil {
			return nil, err
		}
	}
	return d, nil
}

func (d *watchedDirectory) tellSentinel(command string) error {
	return drive(d.ctx, d.sentinel, 0, 1, func(int) []string { return strings.Fields("SENTINEL " + command) }, nil)
}

// failOver kills the master, and returns once the Sentinel names the replica.
func (d *watchedDirectory) failOver() error {
	if err := d.tellSentinel("SET main down-after-milliseconds 1000"); err != nil {
		return err
	}
	d.master.Kill()
	d.master = d.replica
	host, port, _ := net.SplitHostPort(d.master.Addr)
	named := resp.AppendCommand(nil, host, port)
	var err error
	for start := time.Now(); time.Since(start) < time.Minute; time.Sleep(5 * time.Millisecond) {
		if err = drive(d.ctx, d.sentinel, 0, 1, func(int) []string { return strings.Fields("SENTINEL GET-MASTER-ADDR-BY-NAME main") }, named); err == nil {
			return nil
		}
	}
	return fmt.Errorf("no failover within a minute: %w", err)
}

// restart kills the master, and returns once it is back with no data.
func (d *watchedDirectory) restart() error {
	d.master.Kill()
	time.Sleep(downFor)
	return d.master.Restart()
}
