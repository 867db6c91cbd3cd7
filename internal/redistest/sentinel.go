package redistest

import (
	"context"
	"net"
	"strings"
	"testing"
)

const masterName = "directory"

// Sentinel is a master and its replica, watched by one sentinel.
type Sentinel struct {
	t                         testing.TB
	sentinel, master, replica *Server // replica is nil after the failover
}

// StartSentinel returns once the replica is in sync and could be promoted.
func StartSentinel(t testing.TB) *Sentinel {
	t.Helper()
	ctx := context.Background()
	master := Start(t, "--repl-diskless-sync", "no")
	host, port, err := net.SplitHostPort(master.Addr)
	must(t, err)
	replica := Start(t, "--replicaof", host, port)
	Eventually(t, "the replica is in sync", func() bool {
		return strings.Contains(master.Client.Info(ctx, "replication").Val(), "state=online") &&
			strings.Contains(replica.Client.Info(ctx, "replication").Val(), "master_link_status:up")
	})

	sentinel := Start(t, "--sentinel")
	do := func(args ...any) { must(t, sentinel.Client.Do(ctx, args...).Err()) }
	// A busy machine must not put the sentinel in TILT mode, where it does nothing for 30 s.
	do("sentinel", "debug", "info-period", 500, "ping-period", 200, "tilt-trigger", 60_000)
	do("sentinel", "monitor", masterName, host, port, 1)
	do("sentinel", "set", masterName, "down-after-milliseconds", 1000, "failover-timeout", 3000)
	Eventually(t, "the sentinel knows the replica", func() bool {
		return strings.Contains(sentinel.Client.Do(ctx, "sentinel", "replicas", masterName).String(), "master-link-status ok")
	})
	return &Sentinel{t: t, sentinel: sentinel, master: master, replica: replica}
}

// URL returns the group's redis+sentinel:// address.
func (s *Sentinel) URL() string {
	return "redis+sentinel://" + s.sentinel.Addr + "?master_name=" + masterName
}

// Master returns the current master.
func (s *Sentinel) Master() *Server { return s.master }

// Failover kills the master and returns once the sentinel names the replica in
// its place. Writes not yet replicated are lost. It can be called once.
func (s *Sentinel) Failover() {
	s.t.Helper()
	if s.replica == nil {
		s.t.Fatal("no replica is left to promote")
	}
	s.master.Kill()
	s.master, s.replica = s.replica, nil
	Eventually(s.t, "the replica is promoted", func() bool {
		addr, err := s.sentinel.Client.Do(context.Background(), "sentinel", "get-master-addr-by-name", masterName).StringSlice()
		return err == nil && net.JoinHostPort(addr[0], addr[1]) == s.master.Addr
	})
}
