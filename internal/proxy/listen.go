package proxy

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/poll"
)

func listen(l config.Listen) (net.Listener, error) {
	if l.Network != "unix" {
		return net.Listen(l.Network, l.Address)
	}
	// Remove only what a dead process left: a socket that nobody answers on.
	if info, err := os.Lstat(l.Address); err == nil && info.Mode().Type() == fs.ModeSocket {
		if conn, err := net.Dial("unix", l.Address); err == nil {
			conn.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			os.Remove(l.Address)
		}
	}
	listener, err := net.Listen("unix", l.Address)
	if err == nil {
		if err = chmod(l); err != nil {
			listener.Close()
			return nil, err
		}
	}
	return listener, err
}

func chmod(l config.Listen) error {
	if l.Mode == 0 {
		return nil
	}
	return os.Chmod(l.Address, l.Mode)
}

func (s *Server) startAccepting(listener net.Listener) {
	s.listener.Store(&listener)
	s.accepting.Go(func() { s.accept(listener) })
}

func (s *Server) stopAccepting() {
	if listener := s.listener.Load(); listener != nil {
		(*listener).Close()
	}
	s.accepting.Wait()
}

func (s *Server) accept(listener net.Listener) {
	var complained time.Time
	for turn := 0; ; turn++ {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			err = s.admit(conn, s.loops[turn%len(s.loops)])
		}
		if err != nil { // out of file descriptors, most likely
			if time.Since(complained) > 10*time.Second {
				s.Pool().Log.Error("cannot accept clients", "cause", err)
				complained = time.Now()
			}
			time.Sleep(10 * time.Millisecond)
		}
	}
}

func (s *Server) admit(conn net.Conn, l *loop) error {
	if limit := int64(s.Pool().Config.ClientConnections); limit > 0 && s.clients.Load() >= limit {
		_, _ = conn.Write([]byte("-ERR max number of clients reached\r\n")) // a new socket has room for it
		conn.Close()
		return nil
	}
	c := &client{id: s.lastID.Add(1), addr: endpoint(conn.RemoteAddr()), localAddr: endpoint(conn.LocalAddr()), authed: s.Pool().Config.RedisAuth == ""}
	fd, err := poll.Detach(conn)
	if err != nil {
		return err
	}
	s.clients.Add(1)
	l.post(func() { l.adopt(c, fd) })
	return nil
}

// endpoint is an address as CLIENT LIST shows it: a client may name its own unix socket anything.
func endpoint(addr net.Addr) string {
	if addr.Network() == "unix" {
		return "unix:0"
	}
	return addr.String()
}
