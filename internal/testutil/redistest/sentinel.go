package redistest

import (
	"context"
	"net"
	"strings"
	"testing"
)

// MasterName is what a Sentinel calls its master.
const MasterName = "main"

// Sentinel is a master and its replica, watched by one sentinel.
type Sentinel struct {
	Watcher *Server // the sentinel itself

	t               testing.TB
	ca              *CA
	master, replica *Server // replica is nil after the failover
}

// StartSentinel returns once the replica is in sync and could be promoted.
func StartSentinel(t testing.TB) *Sentinel {
	t.Helper()
	return (*CA)(nil).StartSentinel(t)
}

// StartSentinel is like the function StartSentinel, with servers that speak TLS.
func (ca *CA) StartSentinel(t testing.TB) *Sentinel {
	t.Helper()
	ctx := context.Background()
	s := &Sentinel{t: t, ca: ca, master: ca.Start(t, "--repl-diskless-sync", "no")}
	host, port, err := net.SplitHostPort(s.master.Addr)
	Must(t, err)
	s.replica = ca.StartLike(t, s.master, "--replicaof", host, port)
	Eventually(t, "the replica is in sync", func() bool {
		return strings.Contains(s.master.Client.Info(ctx, "replication").Val(), "state=online") &&
			strings.Contains(s.replica.Client.Info(ctx, "replication").Val(), "master_link_status:up")
	})
	s.Watcher = s.watch(s.master)
	Eventually(t, "the sentinel knows the replica", func() bool {
		return strings.Contains(s.Watcher.Client.Do(ctx, "sentinel", "replicas", MasterName).String(), "master-link-status ok")
	})
	return s
}

func (s *Sentinel) watch(master *Server) *Server {
	s.t.Helper()
	host, port, err := net.SplitHostPort(master.Addr)
	Must(s.t, err)
	sentinel := s.ca.StartLike(s.t, s.master, "--sentinel")
	do := func(args ...any) { Must(s.t, sentinel.Client.Do(context.Background(), args...).Err()) }
	// A busy machine must not put the sentinel in TILT mode, where it does nothing for 30 s.
	do("sentinel", "debug", "info-period", 500, "ping-period", 200, "tilt-trigger", 60_000)
	do("sentinel", "monitor", MasterName, host, port, 1)
	do("sentinel", "set", MasterName, "down-after-milliseconds", 1000, "failover-timeout", 3000)
	return sentinel
}

// Stale starts a sentinel that has missed every failover, and names another server as the master.
func (s *Sentinel) Stale(master *Server) *Server {
	s.t.Helper()
	return s.watch(master)
}

// URL returns the group's redis+sentinel:// address.
func (s *Sentinel) URL() string {
	return "redis+sentinel://" + s.Watcher.Addr + "?master_name=" + MasterName
}

// Master returns the current master.
func (s *Sentinel) Master() *Server { return s.master }

// Replica returns the server that a failover will promote.
func (s *Sentinel) Replica() *Server { return s.replica }

// Failover kills the master and returns once the sentinel names the replica in
// its place. Writes not yet replicated are lost. It can be called once.
func (s *Sentinel) Failover() {
	s.t.Helper()
	s.master.Kill()
	s.awaitPromotion()
}

// Switch is Failover by an operator's order. The old master lives on, and takes writes until the sentinel gets round to it.
func (s *Sentinel) Switch() {
	s.t.Helper()
	Eventually(s.t, "the sentinel starts a failover", func() bool {
		return s.Watcher.Client.Do(context.Background(), "sentinel", "failover", MasterName).Err() == nil
	})
	s.awaitPromotion()
}

func (s *Sentinel) awaitPromotion() {
	s.t.Helper()
	if s.replica == nil {
		s.t.Fatal("no replica is left to promote")
	}
	s.master, s.replica = s.replica, nil
	Eventually(s.t, "the replica is promoted", func() bool {
		addr, err := s.Watcher.Client.Do(context.Background(), "sentinel", "get-master-addr-by-name", MasterName).StringSlice()
		return err == nil && net.JoinHostPort(addr[0], addr[1]) == s.master.Addr
	})
}
