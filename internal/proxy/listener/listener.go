// Package listener accepts clients. It owns the listening socket and the TLS handshakes in progress.
// It must not touch an event loop: all that it hands on is a plain descriptor.
package listener

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/poll"
	"github.com/ideaproxy/ideaproxy/internal/pool"
)

// Limits on TLS handshakes. Clients beyond a count wait in the listener's queue.
const (
	maxHandshakes    = 1024
	handshakeTimeout = 10 * time.Second
	// A handshake that only serves to say no borrows a descriptor of the reserve.
	maxRefusals    = 8
	refusalTimeout = time.Second
)

const (
	replyFull    = "-ERR max number of clients reached\r\n"
	replyNoFiles = "-ERR max number of clients reached: the proxy is short of file descriptors\r\n"
	replyNeedTLS = "-ERR this port speaks only TLS\r\n"
)

// ErrFull turns a client away because the pool has its client_connections.
var ErrFull = errors.New("too many clients")

// Server takes the clients that a Listener accepts.
type Server interface {
	Pool() *pool.Pool
	// CheckFD says why a client may not keep a descriptor, or is nil.
	CheckFD(fd int) error
	// Admit takes over a socket. Its error is ErrFull, or that of CheckFD.
	Admit(fd int, addr, localAddr string) error
}

// Listener accepts the clients of one address.
type Listener struct {
	socket  net.Listener
	server  Server
	bridges *sync.WaitGroup

	ctx     context.Context // ends the handshakes in progress
	cancel  context.CancelFunc
	workers sync.WaitGroup

	handshakes, refusals chan struct{} // a token for each in progress
	timeout              time.Duration

	// Any stranger can cause these lines, so the log takes only so many.
	failures, shortages rate.Sometimes
}

// Addr is where it listens.
func (l *Listener) Addr() net.Addr { return l.socket.Addr() }

// Serve accepts clients in the background. The goroutines that carry TLS connections outlast it, and join bridges.
func (l *Listener) Serve(s Server, bridges *sync.WaitGroup) {
	l.server, l.bridges = s, bridges
	l.workers.Go(l.accept)
}

// Close returns once no more clients will be admitted.
func (l *Listener) Close() {
	l.socket.Close()
	l.cancel()
	l.workers.Wait()
}

func (l *Listener) accept() {
	for {
		conn, err := l.socket.Accept()
		switch secure := l.server.Pool().ClientTLS; {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			l.logShortage(err)
			time.Sleep(10 * time.Millisecond)
		case secure != nil:
			l.handshake(tls.Server(conn, secure))
		default:
			l.admitPlain(conn)
		}
	}
}

func (l *Listener) logShortage(cause error) {
	l.shortages.Do(func() { l.server.Pool().Log.Error("refusing new clients", "cause", cause) })
}

func (l *Listener) admitPlain(conn net.Conn) {
	fd, err := poll.Detach(conn)
	if err != nil {
		l.logShortage(err)
	} else if refusal := l.admit(conn, fd); refusal != "" {
		_, _ = unix.Write(fd, []byte(refusal)) // a new socket has room for it
		unix.Close(fd)
	}
}

// admit gives the server the descriptor that stands for conn, or returns the reply that turns the client away.
func (l *Listener) admit(conn net.Conn, fd int) (refusal string) {
	switch err := l.server.Admit(fd, endpoint(conn.RemoteAddr()), endpoint(conn.LocalAddr())); {
	case err == nil:
		return ""
	case errors.Is(err, ErrFull):
		return replyFull
	default:
		l.logShortage(err)
		return replyNoFiles
	}
}

// handshake starts one, once there is room for it.
func (l *Listener) handshake(conn *tls.Conn) {
	tokens, timeout := l.handshakes, l.timeout
	shortage := l.server.CheckFD(poll.Number(conn.NetConn()))
	if shortage != nil {
		l.logShortage(shortage)
		tokens, timeout = l.refusals, refusalTimeout
	}
	select {
	case tokens <- struct{}{}:
	case <-l.ctx.Done():
		conn.Close()
		return
	}
	l.workers.Go(func() {
		defer func() { <-tokens }()
		_ = conn.SetDeadline(time.Now().Add(timeout))
		if err := conn.HandshakeContext(l.ctx); err != nil {
			l.failed(conn.NetConn(), err)
		} else if shortage != nil {
			turnAway(conn, replyNoFiles)
		} else {
			l.admitTLS(conn)
		}
	})
}

func (l *Listener) failed(conn net.Conn, cause error) {
	var reply string
	if header, ok := errors.AsType[tls.RecordHeaderError](cause); ok && header.Conn != nil {
		reply = replyNeedTLS
		cause = errors.New("it spoke plain text, and this pool has client_tls")
	} else if strings.HasSuffix(cause.Error(), "bad record MAC") { // OpenSSL's alert, sent before it encrypts
		cause = fmt.Errorf("it probably does not trust the proxy's certificate: %w", cause)
	}
	// A health check connects and leaves.
	if !errors.Is(cause, io.EOF) && !errors.Is(cause, unix.ECONNRESET) && !errors.Is(cause, context.Canceled) {
		l.failures.Do(func() {
			l.server.Pool().Log.Warn("a client's TLS handshake failed", "client", endpoint(conn.RemoteAddr()), "cause", cause)
		})
	}
	turnAway(conn, reply)
}

func (l *Listener) admitTLS(conn *tls.Conn) {
	bridge, err := poll.NewBridge(conn)
	if err != nil {
		l.logShortage(err)
		turnAway(conn, replyNoFiles)
	} else if refusal := l.admit(conn, bridge.FD); refusal != "" {
		bridge.Abort()
		turnAway(conn, refusal)
	} else {
		l.bridges.Go(bridge.Run)
	}
}

// turnAway reads on for a moment, since closing with input unread would reset
// the connection, and could destroy the reply or the TLS alert before it.
func turnAway(conn net.Conn, reply string) {
	_ = conn.SetDeadline(time.Now().Add(refusalTimeout))
	_, _ = io.WriteString(conn, reply)
	if half, ok := conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_, _ = io.Copy(io.Discard, conn)
	}
	conn.Close()
}

// endpoint is an address as CLIENT LIST shows it: a client may name its own unix socket anything.
func endpoint(addr net.Addr) string {
	if addr.Network() == "unix" {
		return "unix:0"
	}
	return addr.String()
}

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
