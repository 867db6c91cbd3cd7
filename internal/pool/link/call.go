package link

import (
	"context"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// idleCalls is how many connections are kept for Call.
const idleCalls = 8

// Socket is a connection that an event loop takes over.
type Socket struct {
	FD    int
	ID    int64 // the node's number for it
	RunID string
}

// Detach takes a connection's socket away from the Go runtime.
func Detach(c *node.Conn) (Socket, error) {
	fd, err := c.Detach()
	return Socket{fd, c.ID, c.RunID}, err
}

// Dial opens a connection, named for its role and the directory's generation so that a fence can find it.
func (k *Link) Dial(role node.Role, generation string) (*node.Conn, error) {
	c, err := k.o.Dialer.Dial(k.ctx, k.o.Addr, node.Name{Role: role, Generation: generation, Owner: k.o.Proxy})
	if err == nil {
		k.Answered(c)
	}
	return c, err
}

// Listen opens a connection that only subscribes, and so is never fenced.
func (k *Link) Listen() (Socket, error) {
	c, err := k.Dial(node.Control, "")
	if err != nil {
		k.Suspect()
		return Socket{}, err
	}
	return Detach(c)
}

// Call runs f on a connection that is never fenced, so f must not touch keys'
// values. It may run twice, if the first connection had died while idle.
func (k *Link) Call(ctx context.Context, f func(*node.Conn) error) error {
	select {
	case c := <-k.idle:
		if c.RunID != k.LastRunID() {
			c.Close()
		} else if err := k.callOn(ctx, c, f); !node.IsClosed(err) || ctx.Err() != nil {
			return err
		}
	default:
	}
	c, err := k.Dial(node.Control, "")
	if err != nil {
		return err
	}
	return k.callOn(ctx, c, f)
}

func (k *Link) callOn(ctx context.Context, c *node.Conn, f func(*node.Conn) error) error {
	stop := context.AfterFunc(ctx, c.Close)
	err := f(c)
	if stop() && (err == nil || node.IsReply(err)) {
		c.Timeout = k.o.Dialer.Timeout // f may have changed it
		select {
		case k.idle <- c:
			return err
		default:
		}
	}
	c.Close()
	return err
}

// Do is Call for one command. It does not try a node that is known to be out of reach.
func (k *Link) Do(ctx context.Context, args ...string) (reply resp.Value, err error) {
	if err := k.Err(); err != nil && !node.IsReply(err) {
		return reply, err
	}
	err = k.Call(ctx, func(c *node.Conn) (err error) {
		reply, err = c.Do(args...)
		return err
	})
	return reply, err
}

// Interrupt sends a command that a node takes even while a script keeps it busy.
func (k *Link) Interrupt(ctx context.Context, args ...string) error {
	return k.o.Dialer.Interrupt(ctx, k.o.Addr, args...)
}

// Load reads what the node holds.
func (k *Link) Load(ctx context.Context) (load node.Load, err error) {
	if err := k.Err(); err != nil {
		return load, err
	}
	err = k.Call(ctx, func(c *node.Conn) (err error) {
		load, err = c.Load()
		return err
	})
	return load, err
}
