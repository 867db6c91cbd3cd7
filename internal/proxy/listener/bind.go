package listener

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"github.com/ideaproxy/ideaproxy/internal/config"
)

// Bind takes an address. Clients queue there until Serve.
func Bind(address config.Listen) (*Listener, error) {
	socket, err := listen(address)
	if err != nil {
		return nil, err
	}
	l := &Listener{
		socket: socket, handshakes: make(chan struct{}, maxHandshakes), refusals: make(chan struct{}, maxRefusals), timeout: handshakeTimeout,
		failures: rate.Sometimes{First: 10, Interval: time.Second}, shortages: rate.Sometimes{Interval: 10 * time.Second},
	}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	return l, nil
}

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
		if err = Chmod(l); err != nil {
			listener.Close()
			return nil, err
		}
	}
	return listener, err
}

// Chmod gives a unix socket the mode that the config asks for, if any.
func Chmod(l config.Listen) error {
	if l.Mode == 0 {
		return nil
	}
	return os.Chmod(l.Address, l.Mode)
}
