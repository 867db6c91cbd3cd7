package proxy

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"text/tabwriter"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

const (
	largeKeys       = 8
	stallTime       = 3 * time.Second // how long a node is paused, and the least time that a client does not read
	scenarioTimeout = 2 * time.Minute
)

var largeValue = strings.Repeat("x", 1e6)

// scenario is one way for clients to make a proxy hold memory.
type scenario struct {
	name    string
	clients int
	warm    bool // they first run a deep pipeline of small values
	pause   bool // one node stops for a while
	compare bool // run it on twemproxy too, which takes 1.5 GB a client
	run     func(*trial) error
}

// trial is a scenario on one proxy.
type trial struct {
	*lab
	proxy  *contender
	values int // in each client's pipeline
	conns  []net.Conn
	note   string
}

// measureBounds reports each proxy's peak resident memory under clients that do not read, and nodes that do not.
func measureBounds(l *lab, ours *contender, values int) error {
	twemproxy, err := l.proxy(twemproxyName, len(ours.nodes))
	if err != nil {
		return err
	}
	proxies := []*contender{ours, twemproxy}
	for _, c := range proxies {
		if err := errors.Join(l.fill(c, "large", largeKeys, largeValue), l.fill(c, "key", 1000, value)); err != nil {
			return err
		}
	}
	table := tabwriter.NewWriter(l.out, 0, 0, 2, ' ', 0)
	defer table.Flush()
	fmt.Fprintf(table, "%d values of 1 MB\tproxy\tpeak MB\tslowest other GET, ms\t\n", values)
	for _, s := range []scenario{
		{name: "GETs, never read", clients: 1, compare: true, run: neverRead(1)},
		{name: "GETs, read late", clients: 1, run: readLate},
		{name: "GETs after small ones, never read", clients: 1, warm: true, run: neverRead(1)},
		{name: "GETs after small ones, read late", clients: 1, warm: true, run: readLate},
		{name: "GETs behind a paused node, read late", clients: 1, pause: true, run: readLate},
		{name: "MGETs of 10, never read", clients: 1, compare: true, run: neverRead(10)},
		{name: "MGETs of 100, never read", clients: 1, run: neverRead(100)},
		{name: "SETs into a paused node", clients: 1, pause: true, compare: true, run: bulkLoad},
		{name: "messages, never read", clients: 1, run: publish},
		{name: "20 subscribers, never read", clients: 20, run: publish},
		{name: "20 clients' GETs after small ones, never read", clients: 20, warm: true, run: neverRead(1)},
		{name: "20 clients' GETs after small ones, read at once", clients: 20, warm: true, run: readAtOnce},
		{name: "100 clients' GETs, never read", clients: 100, run: neverRead(1)},
		{name: "500 clients' GETs, never read", clients: 500, run: neverRead(1)},
	} {
		for _, c := range proxies {
			if c.name == twemproxyName && !s.compare {
				continue
			}
			t := &trial{lab: l, proxy: c, values: values}
			slowest, err := t.run(s)
			if err != nil {
				return fmt.Errorf("%s, on %s: %w", s.name, c.name, cmp.Or(l.ctx.Err(), err))
			}
			wait := fmt.Sprint(slowest.Milliseconds())
			if s.pause {
				wait = "-"
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", s.name, c.name, figure("%.0f", c.memory("VmHWM")/1e6), wait, t.note)
			c.kill()
		}
	}
	return nil
}

// run plays a scenario on a new process, beside an observer that reads a small key. It returns the observer's longest wait.
func (t *trial) run(s scenario) (slowest time.Duration, err error) {
	if err := t.restart(t.proxy); err != nil {
		return 0, err
	}
	for range s.clients + 1 {
		conn, err := net.Dial("tcp", t.proxy.addr)
		if err != nil {
			return 0, err
		}
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(scenarioTimeout))
		t.conns = append(t.conns, conn)
		if s.warm {
			if err := roundTrip(conn, gets("key", 1000, 1000, 1), 1000, nil); err != nil {
				return 0, err
			}
		}
	}
	observer := t.conns[s.clients]
	t.conns = t.conns[:s.clients]
	if s.pause { // the observer's key may be on the paused node, so its wait would say nothing
		return 0, cmp.Or(t.pauseNode(), s.run(t))
	}
	times, err := timeDuring(t.ctx, 5*time.Millisecond, func(int) error {
		if _, err := observer.Write(gets("key", 1, 1, 1)); err != nil {
			return err
		} else if err := expect(observer, nil, 1, resp.AppendBulk(nil, value)); err != nil {
			return fmt.Errorf("another client: %w", err)
		}
		return nil
	}, func() error { return s.run(t) })
	return slices.Max(times), err
}

// gets returns a pipeline that reads values, cycling through keys. A command reads each of them: GET if that is 1, else MGET.
func gets(prefix string, keys, values, each int) (pipeline []byte) {
	for first := 0; first < values; first += each {
		args := []string{"MGET"}
		if each == 1 {
			args[0] = "GET"
		}
		for i := range each {
			args = append(args, key(prefix, (first+i)%keys))
		}
		pipeline = resp.AppendCommand(pipeline, args...)
	}
	return pipeline
}

func (t *trial) sendAll(pipeline []byte) error {
	for _, conn := range t.conns {
		if _, err := conn.Write(pipeline); err != nil {
			return err
		}
	}
	return nil
}

// pauseNode stops the node of the first large key for a while.
func (t *trial) pauseNode() error {
	for _, addr := range t.proxy.nodes {
		_, found, err := t.ask(addr, "EXISTS", key("large", 0))
		if found > 0 {
			_, _, err = t.ask(addr, "CLIENT", "PAUSE", fmt.Sprint(stallTime.Milliseconds()))
		}
		if err != nil || found > 0 {
			return err
		}
	}
	return errors.New("no node has the key")
}

// awaitIdle waits until the nodes have done what they were asked, and the proxy has stopped growing.
func (t *trial) awaitIdle() {
	for before := 0.0; t.ctx.Err() == nil; {
		for _, addr := range t.proxy.nodes {
			_, _, _ = t.ask(addr, "PING") // a failure shows in the observer's GETs
		}
		time.Sleep(stallTime / 2)
		peak := t.proxy.memory("VmHWM")
		if !(peak > before+1e6) {
			return
		}
		before = peak
	}
}

// countClosed notes how many of the clients the proxy has let go of.
func (t *trial) countClosed() error {
	if t.proxy.name == twemproxyName {
		return nil
	}
	conn, err := net.Dial("tcp", t.proxy.addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err = conn.Write([]byte("CLIENT LIST\r\nQUIT\r\n")); err != nil {
		return err
	}
	list, err := io.ReadAll(conn)
	closed := slices.DeleteFunc(slices.Clone(t.conns), func(c net.Conn) bool {
		return bytes.Contains(list, fmt.Appendf(nil, " addr=%s ", c.LocalAddr()))
	})
	t.note = fmt.Sprintf("%d of %d closed", len(closed), len(t.conns))
	return err
}

func neverRead(each int) func(*trial) error {
	return func(t *trial) error {
		if err := t.sendAll(gets("large", largeKeys, t.values, each)); err != nil {
			return err
		}
		t.awaitIdle()
		return t.countClosed()
	}
}

func readLate(t *trial) error {
	if err := t.sendAll(gets("large", largeKeys, t.values, 1)); err != nil {
		return err
	}
	t.awaitIdle()
	return t.readAll(t.values)
}

// readAtOnce shares the values between the clients.
func readAtOnce(t *trial) error {
	each := t.values / len(t.conns)
	if err := t.sendAll(gets("large", largeKeys, each, 1)); err != nil {
		return err
	}
	return t.readAll(each)
}

func (t *trial) readAll(values int) error {
	want := resp.AppendBulk(nil, largeValue)
	var all errgroup.Group
	for _, conn := range t.conns {
		all.Go(func() error {
			got := make([]byte, len(want))
			for i := range values {
				if _, err := io.ReadFull(conn, got); err != nil || !bytes.Equal(got, want) {
					return fmt.Errorf("reply %d is %.40q: %w", i, got, cmp.Or(err, errors.New("wrong")))
				}
			}
			return nil
		})
	}
	t.note = "every reply read"
	return all.Wait()
}

// flood writes commands while it reads their replies.
func (t *trial) flood(conn net.Conn, command func(i int) []string) error {
	var writing sync.WaitGroup
	defer writing.Wait()
	defer conn.Close()
	writing.Go(func() {
		var frame []byte
		for i := range t.values {
			frame = resp.AppendCommand(frame[:0], command(i)...)
			if _, err := conn.Write(frame); err != nil {
				return // expect fails too, and reports it
			}
		}
	})
	return expect(conn, nil, t.values, nil)
}

func bulkLoad(t *trial) error {
	t.note = "every SET answered"
	return t.flood(t.conns[0], func(i int) []string { return []string{"SET", key("large", i%largeKeys), largeValue} })
}

func publish(t *trial) error {
	if err := t.sendAll([]byte("SUBSCRIBE news\r\n")); err != nil {
		return err
	}
	for _, conn := range t.conns {
		if err := expect(conn, nil, 1, nil); err != nil {
			return err
		}
	}
	publisher, err := net.Dial("tcp", t.proxy.addr)
	if err != nil {
		return err
	}
	if err := t.flood(publisher, func(int) []string { return []string{"PUBLISH", "news", largeValue} }); err != nil {
		return err
	}
	return t.countClosed()
}
