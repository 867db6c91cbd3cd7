// Package node talks to one Redis node, one connection at a time. It never
// redials or retries: fencing works by closing a connection, so a Conn that
// came back by itself would escape it.
package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/poll"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

const chunk = 256 << 10 // bytes read or written under one deadline

// Error is a node's own error reply.
type Error string

func (e Error) Error() string { return string(e) }

// Dialer opens connections to the nodes of one pool.
type Dialer struct {
	Pool     string
	Password string
	DB       int
	Timeout  time.Duration
}

// Conn is a connection that has logged in and carries a name.
type Conn struct {
	ID      int64  // the node's number for this connection
	RunID   string // changes when the node restarts or is replaced
	Version string
	Policy  string // its maxmemory_policy

	// Timeout is the longest a read or a write may make no progress.
	Timeout time.Duration
	// OnPush, if set, is given the RESP3 pushes that arrive between replies.
	OnPush func(resp.Value)

	dialer  Dialer
	socket  net.Conn
	unwatch func() bool
	in, out []byte
	scanner resp.Scanner
}

// Dial connects to host:port or a socket path. The connection closes when ctx ends.
func (d Dialer) Dial(ctx context.Context, addr string, name Name) (*Conn, error) {
	return d.open(ctx, addr, func(c *Conn) error { return c.greet(name) })
}

// Interrupt runs one command without the greeting, which a node that is busy with a script refuses.
func (d Dialer) Interrupt(ctx context.Context, addr string, args ...string) error {
	c, err := d.open(ctx, addr, func(c *Conn) error {
		_, err := c.Do(args...)
		return err
	})
	if err == nil {
		c.Close()
	}
	return err
}

func (d Dialer) open(ctx context.Context, addr string, first func(*Conn) error) (*Conn, error) {
	network := "tcp"
	if strings.HasPrefix(addr, "/") {
		network = "unix"
	}
	socket, err := (&net.Dialer{Timeout: d.Timeout}).DialContext(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	c := &Conn{Timeout: d.Timeout, dialer: d, socket: socket}
	c.unwatch = context.AfterFunc(ctx, func() { socket.Close() })
	if d.Password != "" {
		_, err = c.Do("AUTH", d.Password)
	}
	if err == nil {
		err = first(c)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Conn) greet(name Name) error {
	if c.dialer.DB != 0 {
		if _, err := c.Do("SELECT", strconv.Itoa(c.dialer.DB)); err != nil {
			return err
		}
	}
	c.Send("CLIENT", "SETNAME", c.dialer.format(name))
	c.Send("CLIENT", "ID")
	c.Send("INFO")
	replies, err := c.ReceiveN(3)
	if err != nil {
		return err
	}
	info := Info(replies[2].Text)
	c.ID, c.RunID, c.Version = replies[1].Int, info.Field("run_id"), info.Field("redis_version")
	c.Policy = info.Field("maxmemory_policy")
	if mode := info.Field("redis_mode"); mode == "cluster" || mode == "sentinel" {
		return fmt.Errorf("it runs in %s mode, and a node must be a standalone Redis", mode)
	}
	return nil
}

// Rename changes the name that the connection is fenced by.
func (c *Conn) Rename(name Name) error {
	_, err := c.Do("CLIENT", "SETNAME", c.dialer.format(name))
	return err
}

// Close closes the connection.
func (c *Conn) Close() {
	c.unwatch()
	c.socket.Close()
}

// Detach hands the socket over to an event loop.
func (c *Conn) Detach() (int, error) {
	c.unwatch()
	return poll.Detach(c.socket)
}

// Send queues a command. Receive or Flush writes it.
func (c *Conn) Send(args ...string) { c.out = resp.AppendCommand(c.out, args...) }

// Flush writes the queued commands.
func (c *Conn) Flush() error {
	for part := range slices.Chunk(c.out, chunk) {
		_ = c.socket.SetWriteDeadline(time.Now().Add(c.Timeout))
		if _, err := c.socket.Write(part); err != nil {
			c.Close()
			return err
		}
	}
	c.out = c.out[:0]
	return nil
}

// Receive returns the next reply. An error reply is an Error; after any other
// error the connection is closed.
func (c *Conn) Receive() (resp.Value, error) {
	if err := c.Flush(); err != nil {
		return resp.Value{}, err
	}
	for {
		v, err := c.read()
		switch {
		case err != nil:
			c.Close()
			return v, err
		case v.Kind == '-':
			return v, Error(v.Text)
		case v.Kind != '>' || c.OnPush == nil:
			return v, nil
		}
		c.OnPush(v)
	}
}

// read never reuses the bytes of earlier replies, so callers may keep them.
func (c *Conn) read() (resp.Value, error) {
	for {
		n, err := c.scanner.Scan(c.in)
		if err != nil {
			return resp.Value{}, err
		}
		if n > 0 {
			reply := c.in[:n]
			c.in = c.in[n:]
			return resp.Decode(reply)
		}
		if len(c.in) == cap(c.in) {
			c.in = slices.Grow(c.in, max(len(c.in), 16<<10))
		}
		_ = c.socket.SetReadDeadline(time.Now().Add(c.Timeout))
		if n, err = c.socket.Read(c.in[len(c.in):cap(c.in)]); err != nil {
			return resp.Value{}, err
		}
		c.in = c.in[:len(c.in)+n]
	}
}

// ReceiveN returns the next n replies, and the first error among them.
func (c *Conn) ReceiveN(n int) ([]resp.Value, error) {
	replies := make([]resp.Value, n)
	var first error
	for i := range replies {
		var err error
		if replies[i], err = c.Receive(); err != nil && !IsReply(err) {
			return nil, err
		}
		if first == nil {
			first = err
		}
	}
	return replies, first
}

// Do runs one command.
func (c *Conn) Do(args ...string) (resp.Value, error) {
	c.Send(args...)
	return c.Receive()
}

// IsReply reports whether err is the node's answer, as opposed to a lack of one.
func IsReply(err error) bool {
	_, ok := errors.AsType[Error](err)
	return ok
}

// HasCode reports whether err is the node's answer, and starts with this word.
func HasCode(err error, code string) bool {
	reply, ok := errors.AsType[Error](err)
	return ok && strings.HasPrefix(string(reply), code+" ")
}

// IsClosed reports whether err says that the node had closed the connection.
func IsClosed(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}
