package local

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
)

// redisVersion is the nodes', since they decide which commands work.
func (f *Family) redisVersion() string {
	for _, n := range f.backends.View().Nodes {
		if version := n.Link.Version(); version != "" {
			return version
		}
	}
	return "7.0.0"
}

// info describes the proxy as one standalone Redis.
func (f *Family) info(uptime time.Duration, wanted [][]byte) string {
	loading := 1
	if f.backends.View().Ready {
		loading = 0
	}
	policy := "noeviction"
	for _, n := range f.backends.View().Nodes {
		if evicts := n.Link.Policy(); evicts != "" && evicts != "noeviction" {
			policy = evicts // then the pool may lose keys
		}
	}
	sections := []struct{ name, fields string }{
		{"Server", fmt.Sprintf("redis_version:%s redis_mode:standalone server_name:ideaproxy process_id:%d uptime_in_seconds:%d",
			f.redisVersion(), os.Getpid(), int(uptime.Seconds()))},
		{"Clients", fmt.Sprintf("connected_clients:%d", f.server.ClientCount())},
		{"Memory", "maxmemory_policy:" + policy},
		{"Persistence", fmt.Sprintf("loading:%d", loading)},
		{"Replication", "role:master connected_slaves:0"},
		{"Cluster", "cluster_enabled:0"},
	}
	var text []byte
	for _, s := range sections {
		if len(wanted) > 0 && !slices.ContainsFunc(wanted, func(w []byte) bool {
			return command.Is(w, s.name) || command.Is(w, "default") || command.Is(w, "all") || command.Is(w, "everything")
		}) {
			continue
		}
		if len(text) > 0 {
			text = append(text, "\r\n"...)
		}
		text = fmt.Appendf(text, "# %s\r\n%s\r\n", s.name, strings.ReplaceAll(s.fields, " ", "\r\n"))
	}
	return string(text)
}
