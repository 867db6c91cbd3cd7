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
	dialer Dialer
	addrs  []string
	ready  chan struct{} // closed once most have answered, or all have been tried

	mu      sync.Mutex
	reports map[string]report // by Sentinel
	terms   map[string]*term  // by master name
}

// report is one Sentinel's latest answer.
type report struct {
	masters map[string]master
	err     error
}

type master struct {
	addr  string
	epoch uint64 // rises with each failover
}

// term is one server's time as a master. When it ends, the connections made during it are closed.
type term struct {
	master
	ctx context.Context
	end context.CancelFunc
}

func newTerm(m master) *term {
	t := &term{master: m}
	t.ctx, t.end = context.WithCancel(context.Background())
	return t
}

// NewSentinels returns a follower of the Sentinels at addrs, whom d can dial. It needs Run.
func NewSentinels(d Dialer, addrs []string) *Sentinels {
	return &Sentinels{dialer: d, addrs: addrs, ready: make(chan struct{}), reports: map[string]report{}, terms: map[string]*term{}}
}

// Run listens until ctx ends. It calls changed when a Sentinel stops answering, or, with nil, answers again.
func (s *Sentinels) Run(ctx context.Context, changed func(addr string, err error)) {
	var all sync.WaitGroup
	for _, addr := range s.addrs {
		all.Go(func() {
			failing := false
			record := func(r report) {
				s.record(addr, r)
				if failing != (r.err != nil) && ctx.Err() == nil {
					failing = !failing
					changed(addr, r.err)
				}
			}
			for ctx.Err() == nil {
				record(report{err: s.listen(ctx, addr, record)})
				select {
				case <-ctx.Done():
				case <-time.After(retryEvery):
				}
			}
		})
	}
	all.Wait()
}

// listen records one Sentinel's reports until its connection fails.
func (s *Sentinels) listen(ctx context.Context, addr string, record func(report)) error {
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
		record(report{masters: masters})
		if announced { // while the list was being read, so it may be out of date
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

// record believes the highest epoch, since a Sentinel that is cut off goes on naming
// the old master. An epoch that is no higher, as when a master is set up anew, counts only if all Sentinels agree.
func (s *Sentinels) record(from string, r report) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reports[from] = r
	for name, m := range r.masters {
		switch now := s.terms[name]; {
		case now == nil:
			s.terms[name] = newTerm(m)
		case m.epoch <= now.epoch && slices.ContainsFunc(s.addrs, func(other string) bool { return s.reports[other].masters[name] != m }):
		case m.addr == now.addr:
			now.epoch = m.epoch
		default:
			now.end()
			s.terms[name] = newTerm(m)
		}
	}
	answering := 0
	for _, r := range s.reports {
		if r.err == nil {
			answering++
		}
	}
	select {
	case <-s.ready:
	default:
		if 2*answering > len(s.addrs) || len(s.reports) == len(s.addrs) {
			close(s.ready)
		}
	}
}

// locate returns a master's current term.
func (s *Sentinels) locate(ctx context.Context, name string) (*term, error) {
	if s == nil {
		return nil, errors.New("it is given by a master name, and this proxy's config lists no `sentinels`")
	}
	select {
	case <-s.ready:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.terms[name]
	switch {
	case t == nil && slices.ContainsFunc(s.addrs, func(addr string) bool { return s.reports[addr].masters != nil }):
		return nil, fmt.Errorf("no Sentinel knows a master named %s; `SENTINEL MASTERS` lists the names", name)
	case t == nil:
		return nil, fmt.Errorf("no Sentinel answers: %s: %w", s.addrs[0], s.reports[s.addrs[0]].err)
	case t.ctx.Err() != nil: // it was found to be a replica, and may be a master again
		t = newTerm(t.master)
		s.terms[name] = t
	}
	return t, nil
}

// Deposed reports whether the connection is to a master that has since been replaced.
func (c *Conn) Deposed() bool { return c.term != nil && c.term.ctx.Err() != nil }

// checkRole ends the term of a master whose INFO says that it is a replica.
func (c *Conn) checkRole(info Info) error {
	if c.term == nil || info.Field("role") != "slave" {
		return nil
	}
	c.term.end()
	return errors.New("it is a replica, and no Sentinel has named another master yet")
}
