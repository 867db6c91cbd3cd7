package proxy

import (
	"fmt"
	"os"
	"slices"
	"strings"
)

// redisVersion is the nodes', since they decide which commands work.
func (l *loop) redisVersion() string {
	for _, n := range l.view.Nodes {
		if version := n.Link.Version(); version != "" {
			return version
		}
	}
	return "7.0.0"
}

// info describes the proxy as one standalone Redis.
func (l *loop) info(wanted [][]byte) []byte {
	policy := "noeviction"
	for _, n := range l.view.Nodes {
		if evicts := n.Link.Policy(); evicts != "" && evicts != "noeviction" {
			policy = evicts // then the pool may lose keys
		}
	}
	sections := []struct{ name, fields string }{
		{"Server", fmt.Sprintf("redis_version:%s redis_mode:standalone server_name:ideaproxy process_id:%d uptime_in_seconds:%d",
			l.redisVersion(), os.Getpid(), int(l.now.Seconds()))},
		{"Clients", fmt.Sprintf("connected_clients:%d", l.server.clients.Load())},
		{"Memory", "maxmemory_policy:" + policy},
		{"Persistence", fmt.Sprintf("loading:%d", flag(!l.view.Ready))},
		{"Replication", "role:master connected_slaves:0"},
		{"Cluster", "cluster_enabled:0"},
	}
	var text []byte
	for _, s := range sections {
		if len(wanted) > 0 && !slices.ContainsFunc(wanted, func(w []byte) bool {
			return is(w, s.name) || is(w, "default") || is(w, "all") || is(w, "everything")
		}) {
			continue
		}
		if len(text) > 0 {
			text = append(text, "\r\n"...)
		}
		text = fmt.Appendf(text, "# %s\r\n%s\r\n", s.name, strings.ReplaceAll(s.fields, " ", "\r\n"))
	}
	return text
}
