package proxy

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
)

// measureFullNode lowers the maxmemory of one node of 4 under what it holds, while clients write new keys.
func (r faultRun) measureFullNode() error {
	for _, name := range []string{"ideaproxy", twemproxyName} {
		f, err := r.plainFleet(name, 4)
		if err != nil {
			return err
		}
		writes := newKeys("new:%d", time.Millisecond)
		writes.clients = 4
		stop := r.load(f.proxies, writes)
		time.Sleep(steadyFor)
		start := time.Now()
		_, _, err = r.ask(f.nodes[0].Addr, "CONFIG", "SET", "maxmemory", "1")
		time.Sleep(observeFor)
		seen := writes.between(start, time.Now())
		if err := cmp.Or(stop(), err); err != nil {
			return err
		}
		r.row("1 node of 4 full", name, "new keys", seen, seen.recovered, observeFor, "")
		r.stopAll()
	}
	return nil
}

// hugeKey is written with a number of commands.
type hugeKey struct {
	fault    string
	commands int
	command  func(i int) []string
	length   string // the command that counts its elements
	elements int
}

const hugeName = "huge"

func (r faultRun) hugeKeys() []hugeKey {
	const fieldsAtOnce, elementBytes, elementsAtOnce = 100, 1000, 10
	element := strings.Repeat("x", elementBytes)
	elements := r.listMB * 1e6 / elementBytes
	return []hugeKey{
		{fmt.Sprintf("A hash of %d fields drained", r.fields), (r.fields + fieldsAtOnce - 1) / fieldsAtOnce, func(i int) []string {
			command := []string{"HSET", hugeName}
			for field := i * fieldsAtOnce; field < min((i+1)*fieldsAtOnce, r.fields); field++ {
				command = append(command, key("field", field), strconv.Itoa(field))
			}
			return command
		}, "HLEN", r.fields},
		{fmt.Sprintf("A list of %d MB drained", r.listMB), elements / elementsAtOnce, func(int) []string {
			return append([]string{"RPUSH", hugeName}, slices.Repeat([]string{element}, elementsAtOnce)...)
		}, "LLEN", elements},
	}
}

// measureHugeKeys takes a huge key to another node, which has a replica. twemproxy cannot drain, so there the operator's own MIGRATE does it.
func (r faultRun) measureHugeKeys() error {
	for _, huge := range r.hugeKeys() {
		for _, name := range []string{"ideaproxy", twemproxyName} {
			if err := r.moveHugeKey(name, huge); err != nil {
				return err
			}
			r.stopAll()
		}
	}
	return nil
}

func (r faultRun) moveHugeKey(name string, huge hugeKey) error {
	f, err := r.plainFleet(name, 2)
	if err != nil {
		return err
	}
	c := f.proxies[0]
	const neighbourKeys = 2000
	if err := r.fill(c, "key", neighbourKeys, value); err != nil {
		return err
	}
	from, to, err := r.writeHugeKey(f, huge)
	if err != nil {
		return err
	}
	names, err := r.sample("key:", f.nodes...)
	if err != nil {
		return err
	}
	neighbours := useKeys(1, time.Millisecond, pickFrom(names))
	reads := &stream{depth: 1, pause: 5 * time.Millisecond, next: func() ([]string, []byte) {
		return []string{huge.length, hugeName}, fmt.Appendf(nil, ":%d\r\n", huge.elements)
	}}
	streams := []*stream{neighbours, reads}
	if name == twemproxyName { // which would go on looking for the key where it was
		streams = streams[:1]
	}
	stop := r.load(f.proxies, streams...)
	c.resetPeak()
	start := time.Now()
	note, err := r.takeHugeKey(f, from, to)
	took := time.Since(start)
	time.Sleep(max(time.Second, took/4))
	end := time.Now()
	if err := cmp.Or(stop(), err); err != nil {
		return err
	}
	seen := neighbours.between(start, end)
	r.row(huge.fault, name, "its neighbours", seen, seen.recovered, end.Sub(start), fmt.Sprintf("%s %.1f s; proxy peak %.0f MB", note, took.Seconds(), c.memory("VmHWM")/1e6))
	if name == twemproxyName {
		return nil
	}
	seen = reads.between(start, end)
	r.row(huge.fault, name, "reads of it", seen, seen.recovered, end.Sub(start), "")
	if _, length, err := r.ask(f.nodes[to].Addr, huge.length, hugeName); err != nil || length != int64(huge.elements) {
		return fmt.Errorf("the destination has %d of its %d elements: %w", length, huge.elements, err)
	}
	return nil
}

// writeHugeKey returns the node of two that has the key, and the other, which it gives a replica.
func (r faultRun) writeHugeKey(f *fleet, huge hugeKey) (from, to int, err error) {
	if err := drive(r.ctx, f.proxies[0].addr, 0, 1, huge.command, nil); err != nil {
		return 0, 0, err
	}
	_, onSecond, err := r.ask(f.nodes[1].Addr, "EXISTS", hugeName)
	if err != nil {
		return 0, 0, err
	}
	from, to = int(onSecond), 1-int(onSecond)
	if err := drive(r.ctx, f.nodes[from].Addr, 1, huge.commands, huge.command, nil); err != nil {
		return 0, 0, err
	}
	_, err = r.replicate(f.nodes[to])
	return from, to, err
}

// takeHugeKey returns the words for how it went. A MIGRATE that fails is a result, and no error.
func (r faultRun) takeHugeKey(f *fleet, from, to int) (outcome string, err error) {
	if f.name != twemproxyName {
		_, err = r.operate(f.proxies[0], "node", "drain", fmt.Sprint("n", from))
		return "took", err
	}
	host, port, _ := net.SplitHostPort(f.nodes[to].Addr)
	if _, _, err := r.ask(f.nodes[from].Addr, "MIGRATE", host, port, hugeName, "0", "60000"); err != nil {
		return "MIGRATE failed after", nil
	}
	return "MIGRATE took", nil
}
