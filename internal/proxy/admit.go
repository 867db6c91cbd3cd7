package proxy

import (
	"fmt"
	"math"

	"golang.org/x/sys/unix"

	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/listener"
)

// Admit gives a new client's socket to a loop, or says why it is turned away.
func (s *Server) Admit(fd int, addr, localAddr string) error {
	id := s.lastID.Add(1)
	if err := s.CheckFD(fd); err != nil {
		return err
	}
	cfg := &s.Pool().Config
	if n := s.totals.Connected.Add(1); cfg.ClientConnections > 0 && n > int64(cfg.ClientConnections) {
		s.totals.Connected.Add(-1)
		return listener.ErrFull
	}
	session := client.Session{ID: id, Addr: addr, LocalAddr: localAddr, LoggedIn: cfg.ForClients().Password == ""}
	l := s.loops[(id-1)%int64(len(s.loops))]
	l.events.Post(func() { l.clients.Add(session, fd) })
	return nil
}

// CheckFD says why a client may not keep a descriptor, or is nil. The highest
// numbers are a reserve for the nodes, the directory and the operator. The
// system always gives out the lowest free one, so nothing needs counting, and
// the reserve holds for every pool of the process.
func (s *Server) CheckFD(fd int) error {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return nil
	}
	p := s.Pool()
	limit := int(min(files.Cur, math.MaxInt32))
	perNode := len(s.loops) + 4 // and those of the link and the mover
	if p.Config.NodeTLS != nil {
		perNode += 2 * len(s.loops) // for the bridges
	}
	reserve := min(max(limit/4, 64+perNode*len(p.View().Nodes)), limit/2)
	if fd < limit-reserve {
		return nil
	}
	return fmt.Errorf("the process may open %d files, and keeps the last %d from clients; raise `ulimit -n` or LimitNOFILE", limit, reserve)
}
