package redisproc

import (
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"strconv"
	"syscall"
)

const loopback = "127.0.0.1"

// Port is a loopback TCP port set aside for a listener that comes later.
//
// On Linux it is held by a socket that is bound but never listens. The kernel
// then gives the port to nobody who asks for a free one and refuses connections
// to it, yet lets a server with SO_REUSEADDR (Redis, any Go program) listen on
// it. So no other process takes it, even between a crash and a restart. Other
// systems do not allow the second bind: there the port is only known to have
// been free.
type Port struct {
	Number int
	fd     int // -1 once released
}

// ReservePort picks a free port. The caller must Release it.
func ReservePort() (*Port, error) {
	syscall.ForkLock.RLock() // no child may inherit the socket
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err == nil {
		syscall.CloseOnExec(fd)
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, fmt.Errorf("reserve a port: %w", err)
	}

	p := &Port{fd: fd}
	if err := p.bind(); err != nil {
		p.Release()
		return nil, fmt.Errorf("reserve a port: %w", err)
	}
	if runtime.GOOS != "linux" {
		p.Release()
	}
	return p, nil
}

func (p *Port) bind() error {
	if err := syscall.Bind(p.fd, &syscall.SockaddrInet4{Addr: netip.MustParseAddr(loopback).As4()}); err != nil {
		return err
	}
	// Set after the bind, so that the port chosen is shared with no one.
	if err := syscall.SetsockoptInt(p.fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1); err != nil {
		return err
	}
	addr, err := syscall.Getsockname(p.fd)
	if err != nil {
		return err
	}
	p.Number = addr.(*syscall.SockaddrInet4).Port
	return nil
}

// Addr returns the port as host:port.
func (p *Port) Addr() string { return net.JoinHostPort(loopback, strconv.Itoa(p.Number)) }

// Release gives the port back. It may be called more than once.
func (p *Port) Release() {
	if p.fd >= 0 {
		syscall.Close(p.fd)
		p.fd = -1
	}
}
