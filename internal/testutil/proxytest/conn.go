package proxytest

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// Conn is a client that shows replies byte for byte. Any failure, or a minute's silence, fails the test.
type Conn struct {
	net.Conn

	t       testing.TB
	in, out []byte
	scanner resp.Scanner
}

// Dial connects to host:port or a socket path. The connection closes with the test.
func Dial(t testing.TB, addr string) *Conn {
	t.Helper()
	network := "tcp"
	if strings.HasPrefix(addr, "/") {
		network = "unix"
	}
	conn, err := net.Dial(network, addr)
	redistest.Must(t, err)
	t.Cleanup(func() { conn.Close() })
	return &Conn{Conn: conn, t: t}
}

// StartTLS has a new connection to 127.0.0.1 speak TLS. The handshake comes with the first command.
func (c *Conn) StartTLS(config *tls.Config) *tls.Conn {
	config = config.Clone()
	config.ServerName = "127.0.0.1"
	secure := tls.Client(c.Conn, config)
	c.Conn = secure
	return secure
}

// Bulk returns s as a reply.
func Bulk(s string) string { return string(resp.AppendBulk(nil, s)) }

// Send queues a command, which Flush or Receive writes.
func (c *Conn) Send(args ...string) { c.out = resp.AppendCommand(c.out, args...) }

// SendRaw writes bytes now.
func (c *Conn) SendRaw(data string) {
	c.t.Helper()
	c.out = append(c.out, data...)
	c.Flush()
}

// Flush writes what is queued.
func (c *Conn) Flush() {
	c.t.Helper()
	if len(c.out) == 0 {
		return
	}
	_ = c.SetWriteDeadline(time.Now().Add(time.Minute))
	_, err := c.Write(c.out)
	redistest.Must(c.t, err)
	c.out = nil
}

// Receive returns the next reply, or "" if the connection was closed cleanly.
func (c *Conn) Receive() string {
	c.t.Helper()
	c.Flush()
	for {
		n, err := c.scanner.Scan(c.in)
		if n > 0 {
			reply := string(c.in[:n])
			c.in = c.in[n:]
			return reply
		}
		if err == nil {
			if len(c.in) == cap(c.in) {
				c.in = slices.Grow(c.in, max(len(c.in), 16<<10))
			}
			_ = c.SetReadDeadline(time.Now().Add(time.Minute))
			n, err = c.Read(c.in[len(c.in):cap(c.in)])
			c.in = c.in[:len(c.in)+n]
		}
		if errors.Is(err, io.EOF) && len(c.in) == 0 {
			return ""
		} else if err != nil {
			c.t.Fatalf("%v after %.200q", err, c.in)
		}
	}
}

// Do runs one command.
func (c *Conn) Do(args ...string) string {
	c.t.Helper()
	c.Send(args...)
	return c.Receive()
}

// Want runs a command, split at spaces, and checks how its reply starts.
func (c *Conn) Want(command, prefix string) {
	c.t.Helper()
	c.Send(strings.Fields(command)...)
	if got := c.Receive(); !strings.HasPrefix(got, prefix) {
		c.t.Fatalf("%s: got %.300q, want %q", command, got, prefix)
	}
}

// Expect checks how the next reply starts.
func (c *Conn) Expect(prefix string) {
	c.t.Helper()
	if got := c.Receive(); !strings.HasPrefix(got, prefix) {
		c.t.Fatalf("got %.300q, want %q", got, prefix)
	}
}

// ExpectClosed checks that nothing more comes, and that the close is clean.
func (c *Conn) ExpectClosed() {
	c.t.Helper()
	if got := c.Receive(); got != "" {
		c.t.Fatalf("got %.300q, want a close", got)
	}
}

// Await repeats a command until its reply starts with prefix.
func (c *Conn) Await(command, prefix string) {
	c.t.Helper()
	redistest.Eventually(c.t, command+" to give "+prefix, func() bool {
		return strings.HasPrefix(c.Do(strings.Fields(command)...), prefix)
	})
}
