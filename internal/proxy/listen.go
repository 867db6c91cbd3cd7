package proxy

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"syscall"

	"github.com/ideaproxy/ideaproxy/internal/config"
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
	ctx, cancel := context.WithCancel(context.Background())
	listener = cancelling{listener, cancel}
	s.listener.Store(&listener)
	s.accepting.Go(func() { newDoor(s).accept(ctx, listener) })
}

// cancelling is a listener whose Close also ends the handshakes in progress.
type cancelling struct {
	net.Listener
	cancel context.CancelFunc
}

func (c cancelling) Close() error {
	defer c.cancel()
	return c.Listener.Close()
}

func (s *Server) stopAccepting() {
	if listener := s.listener.Load(); listener != nil {
		(*listener).Close()
	}
	s.accepting.Wait()
}
