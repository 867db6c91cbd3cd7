// Package node owns the blocking connection to one Redis node: dialling, logging in, probing and fencing.
// It never redials or retries: fencing works by closing a connection, so a Conn that came back by
// itself would escape it.
package node

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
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

// Conn is a connection that has logged in and carries a name.
type Conn struct {
	ID      int64  // the node's number for this connection
	RunID   string // changes when the node restarts or is replaced
	Version string // the version of Redis that it is, or is compatible with
	Server  string // for messages, such as "Valkey 8.0.1"
	Policy  string // its maxmemory_policy

	// Timeout is the longest a read or a write may make no progress.
	Timeout time.Duration
	// OnPush, if set, is given the RESP3 pushes that arrive between replies.
	OnPush func(resp.Value)

	dialer  Dialer
	socket  net.Conn
	term    *term         // nil unless it was dialled by a master name
	watches []func() bool // each undoes one closeWith
	in, out []byte
	scanner resp.Scanner
}

// Rename changes the name that the connection is fenced by.
func (c *Conn) Rename(name Name) error {
	_, err := c.Do("CLIENT", "SETNAME", c.dialer.Format(name))
	return err
}

// Close closes the connection.
func (c *Conn) Close() {
	c.unwatch()
	c.closeSocket()
}

func (c *Conn) closeWith(ctx context.Context) {
	c.watches = append(c.watches, context.AfterFunc(ctx, c.closeSocket))
}

func (c *Conn) unwatch() {
	for _, stop := range c.watches {
		stop()
	}
}

// closeSocket skips TLS's close_notify, since writing it could block on a node that does not read.
func (c *Conn) closeSocket() {
	if secure, ok := c.socket.(*tls.Conn); ok {
		secure.NetConn().Close()
	} else {
		c.socket.Close()
	}
}

// Detach hands the socket over to an event loop.
func (c *Conn) Detach() (int, error) {
	c.unwatch()
	secure, ok := c.socket.(*tls.Conn)
	if !ok {
		return poll.Detach(c.socket)
	}
	bridge, err := poll.NewBridge(secure)
	if err != nil {
		c.closeSocket()
		return 0, err
	}
	go bridge.Run()
	return bridge.FD, nil
}

// Ping fails if the node does not answer, or is no longer the master that was
// dialled. Any reply will do: a node that is busy or loading tells clients so itself.
func (c *Conn) Ping() error {
	args := []string{"PING"}
	if c.term != nil {
		args = []string{"INFO", "replication"}
	}
	reply, err := c.Do(args...)
	if err != nil && !IsReply(err) {
		return err
	}
	return c.checkRole(Info(reply.Text))
}

// Send queues a command. Receive or Flush writes it.
func (c *Conn) Send(args ...string) { c.out = resp.AppendCommand(c.out, args...) }

// Flush writes the queued commands.
func (c *Conn) Flush() error {
	for part := range slices.Chunk(c.out, chunk) {
		_ = c.socket.SetWriteDeadline(time.Now().Add(c.Timeout))
		if _, err := c.socket.Write(part); err != nil {
			return c.fail(err)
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
		v, err := c.read(c.Timeout)
		switch {
		case err != nil:
			return v, c.fail(err)
		case v.Kind == '-':
			return v, Error(v.Text)
		case v.Kind != '>' || c.OnPush == nil:
			return v, nil
		}
		c.OnPush(v)
	}
}

var errDeposed = errors.New("it failed over to another master")

// fail closes the connection, and returns err, or errDeposed if a failover is why it broke.
func (c *Conn) fail(err error) error {
	c.Close()
	if c.Deposed() {
		return errDeposed
	}
	return err
}

// read never reuses the bytes of earlier replies, so callers may keep them.
func (c *Conn) read(timeout time.Duration) (resp.Value, error) {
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
		_ = c.socket.SetReadDeadline(time.Now().Add(timeout))
		if n, err = c.socket.Read(c.in[len(c.in):cap(c.in)]); n == 0 && err != nil { // TLS may give both, and repeats the error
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
		first = cmp.Or(first, err)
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

// IsUnknown reports whether err is the node's answer that it has no such command or subcommand.
func IsUnknown(err error) bool {
	reply, _ := errors.AsType[Error](err)
	return strings.HasPrefix(strings.ToLower(string(reply)), "err unknown ")
}

// IsClosed reports whether err says that the node had closed the connection, or been replaced.
func IsClosed(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) || errors.Is(err, errDeposed)
}
