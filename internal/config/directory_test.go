package config

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func connect(t *testing.T, url string) redis.UniversalClient {
	t.Helper()
	client, err := DirectoryClient(url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { client.Close() })
	return client
}

// checkClient checks that a client speaks RESP2 and sends a command only once.
func checkClient(t *testing.T, client redis.UniversalClient) {
	t.Helper()
	ctx := t.Context()
	// go-redis by default sends a command again after this error.
	err := client.Eval(ctx, `redis.call("zincrby", KEYS[1], 1, "runs"); return {err = "LOADING again"}`, []string{"k"}).Err()
	if !redis.IsLoadingError(err) {
		t.Fatalf("got %v, want the script's error", err)
	}
	if runs, err := client.Do(ctx, "zscore", "k", "runs").Result(); runs != "1" { // RESP3 would give a float
		t.Errorf("runs = %#v, %v; want \"1\"", runs, err)
	}
}

func TestStandaloneDirectory(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t, "--requirepass", "p/ss@#")
	client := connect(t, s.URL()+"/3")
	checkClient(t, client)
	info := s.Client.Info(t.Context(), "keyspace", "errorstats").Val()
	if !strings.Contains(info, "db3:keys=1") || strings.Contains(info, "errorstat_ERR") {
		t.Errorf("want a key in database 3, and no handshake that Redis 7.0 refuses:\n%s", info)
	}

	s.Pause()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	start := time.Now()
	if err := client.Ping(ctx).Err(); err == nil || time.Since(start) > 4*time.Second { // the default timeout is 5 s
		t.Errorf("got %v after %v, want the context's deadline to apply", err, time.Since(start))
	}
}

func TestUnixDirectory(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "sock") // t.TempDir can be too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	socket := filepath.Join(dir, "s")
	client := connect(t, "unix://"+socket) // nothing listens yet
	redistest.Start(t, "--unixsocket", socket)
	checkClient(t, client)
}

func TestSentinelDirectory(t *testing.T) {
	t.Parallel()
	s := redistest.StartSentinel(t)
	client := connect(t, s.URL())
	checkClient(t, client)
	s.Failover()
	redistest.Eventually(t, "the client finds the new master", func() bool {
		return client.Set(t.Context(), "after", 1, 0).Err() == nil
	})
}

func TestClusterDirectory(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t)
	client := connect(t, c.URL())
	checkClient(t, client)

	ctx, heir := t.Context(), c.Masters[2].Client
	slot := heir.ClusterKeySlot(ctx, "b").Val() // one of the first master's
	for _, s := range slices.Backward(c.Masters) {
		if err := s.Client.Do(ctx, "cluster", "setslot", slot, "node", heir.ClusterMyID(ctx).Val()).Err(); err != nil {
			t.Fatal(err)
		}
	}
	redistest.Eventually(t, "the client follows the slot", func() bool {
		return client.Set(ctx, "b", 1, 0).Err() == nil && heir.Exists(ctx, "b").Val() == 1
	})
}

func TestBadDirectoryURLs(t *testing.T) {
	for url, want := range map[string]string{
		"localhost:6379":                       "want redis://",
		"redis://":                             "want redis://",
		"unix://run/redis.sock":                "want redis://",
		"redis://h:99999":                      "port",
		"redis://h/zero":                       "database number",
		"redis://h?colour=red":                 "colour",
		"redis://h?max_retries=3":              "max_retries cannot be set",
		"redis+sentinel://h":                   "master_name",
		"redis+cluster://h?read_only=true":     "read_only cannot be set",
		"redis+cluster://h/1":                  "only database 0",
		"redis+sentinel://h?replica_only=true": "replica_only cannot be set",
	} {
		if _, err := DirectoryClient(url); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("DirectoryClient(%q): got %v, want %q", url, err, want)
		}
	}
}
