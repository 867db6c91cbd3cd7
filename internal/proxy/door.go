package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/ideaproxy/ideaproxy/internal/poll"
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

// door lets in the clients of one listener.
type door struct {
	server               *Server
	handshakes, refusals chan struct{} // a token for each in progress
	timeout              time.Duration
	greeting             sync.WaitGroup

	// Any stranger can cause these lines, so the log takes only so many.
	failures, shortages rate.Sometimes
}

func newDoor(s *Server) *door {
	return &door{
		server: s, handshakes: make(chan struct{}, maxHandshakes), refusals: make(chan struct{}, maxRefusals), timeout: handshakeTimeout,
		failures: rate.Sometimes{First: 10, Interval: time.Second}, shortages: rate.Sometimes{Interval: 10 * time.Second},
	}
}

// accept runs until ctx ends and the listener is closed.
func (d *door) accept(ctx context.Context, listener net.Listener) {
	defer d.greeting.Wait()
	for turn := 0; ; turn++ {
		conn, err := listener.Accept()
		l := d.server.loops[turn%len(d.server.loops)]
		switch secure := d.server.Pool().ClientTLS; {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			d.short(err)
			time.Sleep(10 * time.Millisecond)
		case secure != nil:
			d.greet(ctx, tls.Server(conn, secure), l)
		default:
			d.admitPlain(conn, l)
		}
	}
}

func (d *door) short(cause error) {
	d.shortages.Do(func() { d.server.Pool().Log.Error("refusing new clients", "cause", cause) })
}

func (d *door) admitPlain(conn net.Conn, l *loop) {
	c := d.newClient(conn)
	fd, err := poll.Detach(conn)
	if err != nil {
		d.short(err)
	} else if refusal := d.admit(c, fd, l); refusal != "" {
		_, _ = unix.Write(fd, []byte(refusal)) // a new socket has room for it
		unix.Close(fd)
	}
}

func (d *door) newClient(conn net.Conn) *client {
	s := d.server
	return &client{id: s.lastID.Add(1), addr: endpoint(conn.RemoteAddr()), localAddr: endpoint(conn.LocalAddr()), authed: s.Pool().Config.ForClients().Password == ""}
}

// admit gives a client to a loop, or returns the reply that turns it away.
func (d *door) admit(c *client, fd int, l *loop) (refusal string) {
	s := d.server
	if err := s.spareFile(fd); err != nil {
		d.short(err)
		return replyNoFiles
	}
	if n, limit := s.clients.Add(1), int64(s.Pool().Config.ClientConnections); limit > 0 && n > limit {
		s.clients.Add(-1)
		return replyFull
	}
	l.post(func() { l.adopt(c, fd) })
	return ""
}

// greet starts a handshake, once there is room for one.
func (d *door) greet(ctx context.Context, conn *tls.Conn, l *loop) {
	tokens, timeout := d.handshakes, d.timeout
	shortage := d.server.spareFile(poll.Number(conn.NetConn()))
	if shortage != nil {
		d.short(shortage)
		tokens, timeout = d.refusals, refusalTimeout
	}
	select {
	case tokens <- struct{}{}:
	case <-ctx.Done():
		conn.Close()
		return
	}
	d.greeting.Go(func() {
		defer func() { <-tokens }()
		_ = conn.SetDeadline(time.Now().Add(timeout))
		if err := conn.HandshakeContext(ctx); err != nil {
			d.failed(conn.NetConn(), err)
		} else if shortage != nil {
			turnAway(conn, replyNoFiles)
		} else {
			d.admitTLS(conn, l)
		}
	})
}

func (d *door) failed(conn net.Conn, cause error) {
	var reply string
	if header, ok := errors.AsType[tls.RecordHeaderError](cause); ok && header.Conn != nil {
		reply, cause = replyNeedTLS, errors.New("it spoke plain text, and this pool has client_tls")
	} else if strings.HasSuffix(cause.Error(), "bad record MAC") { // OpenSSL's alert, sent before it encrypts
		cause = fmt.Errorf("it probably does not trust the proxy's certificate: %w", cause)
	}
	// A health check connects and leaves.
	if !errors.Is(cause, io.EOF) && !errors.Is(cause, unix.ECONNRESET) && !errors.Is(cause, context.Canceled) {
		d.failures.Do(func() {
			d.server.Pool().Log.Warn("a client's TLS handshake failed", "client", endpoint(conn.RemoteAddr()), "cause", cause)
		})
	}
	turnAway(conn, reply)
}

func (d *door) admitTLS(conn *tls.Conn, l *loop) {
	bridge, err := poll.NewBridge(conn)
	if err != nil {
		d.short(err)
		turnAway(conn, replyNoFiles)
	} else if refusal := d.admit(d.newClient(conn), bridge.FD, l); refusal != "" {
		bridge.Abort()
		turnAway(conn, refusal)
	} else {
		d.server.running.Go(bridge.Run) // Close waits for the last replies to leave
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
