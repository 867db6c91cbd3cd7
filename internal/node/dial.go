package node

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"
)

// Dialer opens connections to the nodes of one pool.
type Dialer struct {
	Pool           string
	User, Password string
	DB             int
	Timeout        time.Duration
	TLS            *tls.Config // nil for none; a socket path never uses it
	Sentinels      *Sentinels  // for addresses that are a master's name
	// Via, if set, gives the address to dial in place of a node's, so that a test can put a relay between.
	Via func(addr string) string
}

// Dial connects to host:port, a socket path or sentinel/NAME. The connection closes when ctx ends.
func (d Dialer) Dial(ctx context.Context, addr string, name Name) (*Conn, error) {
	return d.open(ctx, addr, func(c *Conn) error { return c.handshake(name) })
}

// Interrupt runs one command without the handshake, which a node that is busy with a script refuses.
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

func (d Dialer) open(ctx context.Context, addr string, first func(*Conn) error) (_ *Conn, err error) {
	c := &Conn{Timeout: d.Timeout, dialer: d}
	dialing, cancel := context.WithCancel(ctx)
	defer cancel()
	if name, ok := MasterName(addr); ok {
		if c.term, err = d.Sentinels.locate(ctx, name); err != nil {
			return nil, err
		}
		addr = c.term.addr
		defer context.AfterFunc(c.term.ctx, cancel)()
	}
	if c.socket, err = d.connect(dialing, addr); err != nil {
		if c.Deposed() {
			err = errDeposed
		}
		return nil, err
	}
	c.closeWith(ctx)
	if c.term != nil {
		c.closeWith(c.term.ctx)
	}
	if err = c.login(); err == nil {
		err = first(c)
	}
	switch {
	case err == nil:
		return c, nil
	case c.Deposed():
	case HasCode(err, "NOAUTH"):
		err = fmt.Errorf("it wants a password, and the config gives it none: %w", err)
	case IsClosed(err) && d.TLS == nil:
		err = fmt.Errorf("it closed a new connection, as a port that wants TLS does: %w", err)
	case IsClosed(err) && len(d.TLS.Certificates) == 0:
		err = fmt.Errorf("it closed a new connection, as one that wants a client certificate does: %w", err)
	}
	c.Close()
	return nil, err
}

func (d Dialer) connect(ctx context.Context, addr string) (net.Conn, error) {
	if d.Via != nil {
		addr = d.Via(addr)
	}
	plain := &net.Dialer{Timeout: d.Timeout}
	switch {
	case strings.HasPrefix(addr, "/"):
		return plain.DialContext(ctx, "unix", addr)
	case d.TLS == nil:
		return plain.DialContext(ctx, "tcp", addr)
	}
	socket, err := (&tls.Dialer{NetDialer: plain, Config: d.TLS}).DialContext(ctx, "tcp", addr)
	if failure, ok := errors.AsType[*net.OpError](err); err != nil && (!ok || failure.Op != "dial") {
		err = fmt.Errorf("TLS handshake with %s: %w", addr, err)
	}
	return socket, err
}

func (c *Conn) login() (err error) {
	switch d := c.dialer; {
	case d.User != "":
		_, err = c.Do("AUTH", d.User, d.Password)
	case d.Password != "":
		_, err = c.Do("AUTH", d.Password)
	}
	if reply, ok := errors.AsType[Error](err); ok {
		words, _, _ := strings.Cut(string(reply), ", with args") // a server without AUTH quotes the password back
		return fmt.Errorf("it refused the config's user or password: %w", Error(words))
	}
	return err
}

func (c *Conn) handshake(name Name) error {
	// A refused SELECT is reported last, since the server's mode may be its cause.
	var selectErr error
	if c.dialer.DB != 0 {
		_, selectErr = c.Do("SELECT", strconv.Itoa(c.dialer.DB))
		if selectErr != nil && !IsReply(selectErr) {
			return selectErr
		}
	}
	c.Send("CLIENT", "SETNAME", c.dialer.Format(name))
	c.Send("CLIENT", "ID")
	c.Send("INFO")
	replies, err := c.ReceiveN(3)
	if err != nil {
		err = explainForbidden("CLIENT or INFO", "+client|setname +client|id +client|list +client|kill +info", err)
		if errors.Is(err, ErrForbidden) {
			return unfitError{err}
		}
		return err
	}
	info := Info(replies[2].Text)
	c.ID = replies[1].Int
	c.RunID = info.Field("run_id")
	c.Version = info.Field("redis_version")
	c.Server = describeServer(info)
	c.Policy = info.Field("maxmemory_policy")
	if mode := serverMode(info); mode == "cluster" || mode == "sentinel" {
		return unfitError{fmt.Errorf("it runs in %s mode, and a node must be a standalone Redis", mode)}
	}
	if selectErr != nil {
		return selectErr
	}
	return c.checkRole(info)
}
