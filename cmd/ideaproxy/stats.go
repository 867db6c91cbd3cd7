package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"syscall"
)

type statsFlags struct {
	host     string
	port     int
	required bool // the port was asked for
}

// listen returns nil if the default port is taken, as it is beside twemproxy or another proxy.
func (f statsFlags) listen(log *slog.Logger) (*net.TCPListener, error) {
	addr, err := net.ResolveTCPAddr("tcp", net.JoinHostPort(f.host, strconv.Itoa(f.port)))
	if err != nil {
		return nil, fmt.Errorf("--stats-addr: %w", err)
	}
	network := "tcp"
	if addr.IP.To4() != nil {
		network = "tcp4" // or 0.0.0.0 would open the port to IPv6 too
	}
	listener, err := net.ListenTCP(network, addr)
	switch {
	case errors.Is(err, syscall.EADDRINUSE) && !f.required:
		log.Warn("the stats port is taken, so this proxy has none: choose one with -s", "addr", addr.String())
		return nil, nil
	case err != nil:
		return nil, fmt.Errorf("stats port: %w", err)
	}
	return listener, nil
}
