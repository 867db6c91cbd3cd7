package pool

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

func TestAdviceBeginsAt70Percent(t *testing.T) {
	info := func(fields string) node.Info { return node.Info("\n" + strings.ReplaceAll(fields, " ", "\r\n")) }
	first := info("run_id:a server_time_usec:5000000 used_cpu_sys:9 used_cpu_user:9 used_cpu_sys_main_thread:1 used_cpu_user_main_thread:2")
	const later = "run_id:a server_time_usec:6000000 used_cpu_sys:99 used_cpu_user:99 used_cpu_sys_main_thread:1.25 "
	for second, want := range map[string]string{
		"maxmemory:1000 used_memory:699 total_system_memory:700":       "",
		"maxmemory:1000 used_memory:700 total_system_memory:9000":      "70% of its maxmemory",
		"maxmemory:1000 used_memory:900 mem_not_counted_for_evict:201": "",
		"maxmemory:0 used_memory:699 total_system_memory:1000":         "",
		"maxmemory:0 used_memory:800 total_system_memory:1000":         "80% of its host's memory",
		"used_memory:800":                                   "",
		later + "used_cpu_user_main_thread:2.44":            "",
		later + "used_cpu_user_main_thread:2.46":            "71% of a core",
		"run_id:b " + later + "used_cpu_user_main_thread:9": "",
	} {
		got := strings.Join(loadBetween(first, info(second)).advice(), "\n")
		if !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("after %s: got %q, want %q", second, got, want)
		}
	}
	if got := cpuSeconds(info("used_cpu_sys:1.5 used_cpu_user:2")); got != 3.5 {
		t.Errorf("without times by thread: %v", got)
	}
}

func directoryAt(t *testing.T, url string) redis.Scripter {
	t.Helper()
	client, err := config.DirectoryOf(&config.Pool{Directory: url})
	redistest.Must(t, err)
	t.Cleanup(func() { client.Close() })
	return client
}

// nearlyFill sets a server's maxmemory so that it uses 80% of that.
func nearlyFill(t *testing.T, s *redistest.Server, key string) {
	t.Helper()
	redistest.Must(t, s.Client.SetRange(t.Context(), key, 16<<20, "x").Err()) // beside which its buffers do not matter
	info := node.Info(s.Client.Info(t.Context(), "memory").Val())
	used := info.Int("used_memory") - info.Int("mem_not_counted_for_evict")
	redistest.Must(t, s.Client.ConfigSet(t.Context(), "maxmemory", fmt.Sprint(used*10/8)).Err())
}

func TestTheLoadIsThatOfThePoolsOwnMaster(t *testing.T) {
	t.Parallel()
	const key = store.KeyPrefix + "alpha}:filler"
	for name, start := range map[string]func(*testing.T) (url string, master *redistest.Server){
		"sentinel": func(t *testing.T) (string, *redistest.Server) {
			s := redistest.StartSentinel(t)
			return s.URL(), s.Master()
		},
		"cluster": func(t *testing.T) (string, *redistest.Server) {
			c := redistest.StartCluster(t)
			owner := slices.IndexFunc(c.Masters, func(s *redistest.Server) bool { return s.Client.Exists(t.Context(), key).Err() == nil })
			return c.URL(), c.Masters[owner]
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url, master := start(t)
			nearlyFill(t, master, key)
			directory := directoryAt(t, url)
			for range 10 {
				load, err := readDirectoryLoad(t.Context(), directory, "alpha")
				if err != nil || load.memoryLimit != "its maxmemory" || load.memory < nearLimit {
					t.Fatalf("%+v, %v", load, err)
				}
			}
		})
	}
}

// How much of a core a test's server gets is up to the machine, so this asks only that the time is measured.
func TestOnlyABusyDirectoryIsReadTwice(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	directory := directoryAt(t, s.URL())
	load, err := readDirectoryLoad(t.Context(), directory, "alpha")
	redistest.Must(t, err)
	stats := node.Info(s.Client.Info(t.Context(), "commandstats").Val())
	if !strings.HasPrefix(stats.Field("cmdstat_evalsha"), "calls=1,") || load.cpu != 0 || load.memory <= 0 {
		t.Fatalf("a quiet one: %+v, after %s", load, stats)
	}
	redistest.Eventually(t, "a second reading", func() bool {
		redistest.Must(t, s.Client.Eval(t.Context(), "for i = 1, 20000 do redis.call('PING') end return 1", nil).Err())
		load, err := readDirectoryLoad(t.Context(), directory, "alpha")
		redistest.Must(t, err)
		return load.cpu > 0
	})
}
