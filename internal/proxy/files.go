package proxy

import (
	"fmt"
	"math"

	"golang.org/x/sys/unix"
)

// spareFile says why a client may not keep a descriptor, or is nil. The highest
// numbers are a reserve for the nodes, the directory and the operator. The
// system always gives out the lowest free one, so nothing needs counting, and
// the reserve holds for every pool of the process.
func (s *Server) spareFile(fd int) error {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return nil
	}
	p, limit := s.Pool(), int(min(files.Cur, math.MaxInt32))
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
