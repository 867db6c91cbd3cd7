package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

const (
	askEvery   = time.Second // besides at each of a Sentinel's announcements
	retryEvery = 250 * time.Millisecond
)

// MasterName returns the name in an address of the form sentinel/NAME.
func MasterName(addr string) (string, bool) { return strings.CutPrefix(addr, "sentinel/") }

// Sentinels follows where some Sentinels say their masters are. Dialling a
// master does not wait on them, so it goes on working while they are all down.
type Sentinels struct {
	dialer  Dialer
	addrs   []string
	settled chan struct{} // closed once most have answered, or all have been tried

	mu      sync.Mutex
	reports map[string]report // by Sentinel
	reigns  map[string]*reign // by master name
}

// report is one Sentinel's last word.
type report struct {
	masters map[string]master
	err     error
}

type master struct {
	addr  string
	epoch uint64 // rises with each failover
}

// reign is one server's time as a master. Connections made in it end with it.
type reign struct {
	master
	ctx context.Context
	end context.CancelFunc
}

func newReign(m master) *reign {
	r := &reign{master: m}
	r.ctx, r.end = context.WithCancel(context.Background())
	return r
}

// NewSentinels returns a follower of the Sentinels at addrs, whom d can dial. It needs Run.
func NewSentinels(d Dialer, addrs []string) *Sentinels {
	return &Sentinels{dialer: d, addrs: addrs, settled: make(chan struct{}), reports: map[string]report{}, reigns: map[string]*reign{}}
}

// Run listens until ctx ends. It calls changed when a Sentinel stops answering, or, with nil, answers again.
func (s *Sentinels) Run(ctx context.Context, changed func(addr string, err error)) {
	var all sync.WaitGroup
	for _, addr := range s.addrs {
		all.Go(func() {
			failing := false
			file := func(r report) {
				if s.file(addr, r); failing != (r.err != nil) && ctx.Err() == nil {
					failing = !failing
					changed(addr, r.err)
				}
			}
			for ctx.Err() == nil {
				file(report{err: s.listen(ctx, addr, file)})
				select {
				case <-ctx.Done():
				case <-time.After(retryEvery):
				}
			}
		})
	}
	all.Wait()
}

// listen files one Sentinel's reports until its connection fails.
func (s *Sentinels) listen(ctx context.Context, addr string, file func(report)) error {
	announced := false
	c, err := s.dialer.open(ctx, addr, func(c *Conn) error {
		c.OnPush = func(resp.Value) { announced = true }
		_, err := c.Do("HELLO", "3") // which lets a subscriber run commands
		return err
	})
	if err != nil {
		return err
	}
	defer c.Close()
	c.Send("SUBSCRIBE", "+promoted-slave", "+switch-master", "+monitor")
	for {
		announced = false
		masters, err := c.masters()
		if err != nil {
			return err
		}
		if file(report{masters: masters}); announced {
			continue
		}
		if _, err := c.read(askEvery); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}
}

func (c *Conn) masters() (map[string]master, error) {
	list, err := c.Do("SENTINEL", "MASTERS")
	if err != nil {
		return nil, err
	}
	masters := map[string]master{}
	for _, entry := range list.Elems {
		field := map[string]string{}
		for i := 1; i < len(entry.Elems); i += 2 {
			field[string(entry.Elems[i-1].Text)] = string(entry.Elems[i].Text)
		}
		m := master{addr: net.JoinHostPort(field["ip"], field["port"])}
		m.epoch, _ = strconv.ParseUint(field["config-epoch"], 10, 64)
		// From the promotion to the end of a failover, the list has the new epoch and the old address.
		if strings.Contains(field["flags"], "failover_in_progress") {
			at, err := c.Do("SENTINEL", "GET-MASTER-ADDR-BY-NAME", field["name"])
			if err != nil {
				return nil, err
			} else if len(at.Elems) == 2 {
				m.addr = net.JoinHostPort(string(at.Elems[0].Text), string(at.Elems[1].Text))
			}
		}
		masters[field["name"]] = m
	}
	return masters, nil
}

// file believes the highest epoch, since a Sentinel that is cut off goes on naming
// the old master. Epochs start again if a master is set up anew: that takes every Sentinel's word.
func (s *Sentinels) file(from string, r report) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reports[from] = r
	for name, m := range r.masters {
		switch now := s.reigns[name]; {
		case now == nil:
			s.reigns[name] = newReign(m)
		case m.epoch <= now.epoch && slices.ContainsFunc(s.addrs, func(other string) bool { return s.reports[other].masters[name] != m }):
		case m.addr == now.addr:
			now.epoch = m.epoch
		default:
			now.end()
			s.reigns[name] = newReign(m)
		}
	}
	answering := 0
	for _, r := range s.reports {
		if r.err == nil {
			answering++
		}
	}
	select {
	case <-s.settled:
	default:
		if 2*answering > len(s.addrs) || len(s.reports) == len(s.addrs) {
			close(s.settled)
		}
	}
}

// locate returns a master's present reign.
func (s *Sentinels) locate(ctx context.Context, name string) (*reign, error) {
	if s == nil {
		return nil, errors.New("it is given by a master name, and this proxy's config lists no `sentinels`")
	}
	select {
	case <-s.settled:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.reigns[name]
	switch {
	case r == nil && slices.ContainsFunc(s.addrs, func(addr string) bool { return s.reports[addr].masters != nil }):
		return nil, fmt.Errorf("no Sentinel knows a master named %s; `SENTINEL MASTERS` lists the names", name)
	case r == nil:
		return nil, fmt.Errorf("no Sentinel answers: %s: %w", s.addrs[0], s.reports[s.addrs[0]].err)
	case r.ctx.Err() != nil: // it was found to be a replica, and may be a master again
		r = newReign(r.master)
		s.reigns[name] = r
	}
	return r, nil
}

// Deposed reports whether the connection is to a master that has since been replaced.
func (c *Conn) Deposed() bool { return c.reign != nil && c.reign.ctx.Err() != nil }

// checkRole deposes a master whose INFO says that it is a replica.
func (c *Conn) checkRole(info Info) error {
	if c.reign == nil || info.Field("role") != "slave" {
		return nil
	}
	c.reign.end()
	return errors.New("it is a replica, and no Sentinel has named another master yet")
}
