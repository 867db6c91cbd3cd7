package redistest

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

func TestRestartKeepsKeysOnlyIfAsked(t *testing.T) {
	t.Parallel()
	for want, args := range [][]string{nil, {"--appendonly", "yes", "--appendfsync", "always", "--requirepass", "p@ss"}} {
		s := Start(t, args...)
		Must(t, s.Client.Set(t.Context(), "k", "v", 0).Err())
		s.Kill()
		if s.Client.Ping(t.Context()).Err() == nil {
			t.Error("a killed server answered")
		}
		s.Restart()
		s.Restart()
		if got := s.Keys(); got != int64(want) {
			t.Errorf("with %q: %d keys, want %d", args, got, want)
		}
	}
}

func TestPause(t *testing.T) {
	t.Parallel()
	s := Start(t)
	s.Pause()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if s.Client.Ping(ctx).Err() == nil {
		t.Error("a paused server answered")
	}
	s.Resume()
	Must(t, s.Client.Do(t.Context(), "debug", "sleep", 0).Err())
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	s := StartSentinel(t)
	old := s.Master()
	Must(t, old.Client.Set(t.Context(), "before", 1, 0).Err())
	Eventually(t, "the write is replicated", func() bool { return s.replica.Keys() == 1 })
	s.Failover()
	Must(t, s.Master().Client.Set(t.Context(), "after", 1, 0).Err())
	if s.Master() == old || s.Master().Keys() != 2 {
		t.Error("the replica did not take over")
	}
}

func TestClusterServesEverySlot(t *testing.T) {
	t.Parallel()
	c := StartCluster(t)
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{c.Masters[0].Addr}})
	defer client.Close()
	for i := range 100 {
		Must(t, client.Set(t.Context(), strconv.Itoa(i), i, 0).Err())
	}
	for i, s := range c.Masters {
		if s.Keys() == 0 {
			t.Errorf("master %d got no keys", i)
		}
	}
}
