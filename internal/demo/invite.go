package demo

import (
	"fmt"
	"io"
	"net"
	"os"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/placer"
)

// invite says what to try, in commands that can be pasted.
func (s *stage) invite(out io.Writer, o Options) error {
	_, port, _ := net.SplitHostPort(s.proxy.Addr().String())
	flags := ""
	if s.adminAddr != admin.DefaultAddr {
		flags = " --admin-addr " + s.adminAddr
	}
	curl := "curl"
	if o.PlacerToken != "" {
		curl += ` -H "Authorization: Bearer $` + placer.TokenVariable + `"`
	}
	_, err := fmt.Fprintf(out, `
The proxy is on %[1]s, and its dashboard on http://%[9]s/
In another terminal, try:

  redis-cli -p %[2]s get %[3]s
  redis-benchmark -p %[2]s -t get,incr,lpush -q
  %[4]s status%[5]s
  %[4]s locate %[3]s%[5]s
  %[4]s node drain %[6]s%[5]s

A VM placer is on %[7]s. Give it a host, and ask where a VM goes:

  %[8]s -X PUT http://%[7]s/v1/hosts/h1 -d '{"capacity":{"cpu":64,"ram":256}}'
  %[8]s -X PUT http://%[7]s/v1/vms/vm1 -d '{"resources":{"cpu":4,"ram":16}}'

Ctrl-C stops it all and leaves nothing behind.
`, s.proxy.Addr(), port, key(o.Keys/2), os.Args[0], flags, s.nodes[0].Name, s.placerAddr, curl, s.adminAddr)
	return err
}
