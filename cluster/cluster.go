// Package cluster lets proxies find each other, with memberlist, and tell each
// other the latest state of each pool. It owns membership and delivery, and never
// looks inside a state.
//
// Delivery is best effort. A state may be lost, or replaced by a newer one
// before it is read, but is never heard after a newer one from the same
// member. So publish whole states, often, and let nothing that must be right
// depend on them.
package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
)

const (
	maxSeeds = 64
	maxPeers = 255
	maxPools = 1024
	maxState = 1 << 20

	rejoinEvery  = 2 * time.Second
	leaveTimeout = time.Second
)

// A Cluster is this process's membership of a group of up to 256 proxies. It
// is safe for concurrent use.
type Cluster struct {
	name, addr string
	list       *memberlist.Memberlist
	log        *slog.Logger

	done    chan struct{} // closed under mu, so that workers never grows after Close
	workers sync.WaitGroup
	close   func() error

	// mu is never held while calling list, which calls back under its own lock.
	mu       sync.Mutex
	peers    map[string]*peer  // the other live members, by name
	versions map[poolID]uint64 // of the last state published
}

// Start listens, and joins cfg.Join in the background.
func Start(cfg Config) (*Cluster, error) {
	logger := cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	conf, err := cfg.memberlistConfig(logger)
	if err != nil {
		return nil, fmt.Errorf("cluster: %w", err)
	}
	return start(conf, cfg.Join, rejoinEvery, logger)
}

func start(conf *memberlist.Config, seeds []string, rejoin time.Duration, logger *slog.Logger) (*Cluster, error) {
	c := &Cluster{
		name:     conf.Name,
		log:      logger,
		done:     make(chan struct{}),
		peers:    make(map[string]*peer),
		versions: make(map[poolID]uint64),
	}
	c.close = sync.OnceValue(c.leave)
	conf.Delegate, conf.Events = delegate{c}, delegate{c}
	list, err := memberlist.Create(conf)
	if err != nil {
		return nil, fmt.Errorf("cluster: %w", err)
	}
	c.list = list
	c.addr = list.LocalNode().Address()
	for _, seed := range seeds {
		c.workers.Go(func() { c.keepJoined(seed, rejoin) })
	}
	return c, nil
}

// keepJoined goes on after a success, because memberlist gives up on members
// that stay out of reach, and a restarted seed knows nobody.
func (c *Cluster) keepJoined(seed string, every time.Duration) {
	for failing := false; ; {
		_, err := c.list.Join([]string{seed})
		if err != nil && !failing {
			c.log.Warn("cannot join; will keep trying", "addr", seed, "err", cmp.Or(errors.Unwrap(err), err))
		}
		failing = err != nil
		select {
		case <-c.done:
			return
		case <-time.After(every):
		}
	}
}

// Addr returns the host:port at which others can join this member.
func (c *Cluster) Addr() string { return c.addr }

// Members returns the sorted names of the live members, this one included. A
// name is the host's name and a random suffix.
func (c *Cluster) Members() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	names := slices.AppendSeq([]string{c.name}, maps.Keys(c.peers))
	slices.Sort(names)
	return names
}

// Close tells the others that this member is leaving, and stops listening. It
// may be called more than once.
func (c *Cluster) Close() error { return c.close() }

func (c *Cluster) leave() error {
	c.mu.Lock()
	close(c.done)
	c.mu.Unlock()
	if err := c.list.Leave(leaveTimeout); err != nil {
		c.log.Debug("left unannounced", "err", err) // the others' probes will find out
	}
	c.workers.Wait()
	if err := c.list.Shutdown(); err != nil {
		return fmt.Errorf("cluster: %w", err)
	}
	return nil
}

// delegate takes memberlist's callbacks, and keeps them out of Cluster's API.
type delegate struct{ c *Cluster }

func (d delegate) NotifyJoin(n *memberlist.Node) {
	c := d.c
	if n.Name == c.name {
		return
	}
	c.mu.Lock()
	room := len(c.peers) < maxPeers
	if room {
		c.peers[n.Name] = &peer{
			// A copy, because memberlist goes on changing n.
			node:      memberlist.Node{Name: n.Name, Addr: slices.Clone(n.Addr), Port: n.Port, PMax: n.PMax},
			inbox:     make(map[poolID]received),
			streaming: make(map[poolID]bool),
		}
	}
	c.mu.Unlock()
	if room {
		c.log.Info("member joined", "member", n.Name, "addr", n.Address())
	} else {
		c.log.Warn("member ignored: too many", "member", n.Name, "limit", maxPeers+1)
	}
}

func (d delegate) NotifyLeave(n *memberlist.Node) {
	c := d.c
	if n.Name == c.name {
		return
	}
	c.mu.Lock()
	delete(c.peers, n.Name)
	c.mu.Unlock()
	c.log.Info("member left", "member", n.Name, "addr", n.Address())
}

func (d delegate) NotifyMsg(msg []byte) { d.c.receive(msg) }

// States go straight to each member, so memberlist's own channels carry nothing.

func (delegate) NotifyUpdate(*memberlist.Node)   {}
func (delegate) NodeMeta(int) []byte             { return nil }
func (delegate) GetBroadcasts(int, int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}
