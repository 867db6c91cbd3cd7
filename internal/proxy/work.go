package proxy

import (
	"context"
	"errors"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// Work that may wait is done off the loop, by at most one goroutine a client.

// context ends when the client leaves.
func (c *client) context() context.Context {
	if c.ctx == nil {
		c.ctx, c.cancel = context.WithCancel(context.Background())
	}
	return c.ctx
}

// job is work that ends in a reply. It is given its pool, since a reload may replace the loop's.
type job func(context.Context, *pool.Pool) ([]byte, error)

func (l *loop) spawn(c *client, work func(context.Context, *pool.Pool)) {
	ctx, p := c.context(), l.pool
	l.server.jobs.Add(1)
	go func() {
		defer l.server.jobs.Add(-1)
		work(ctx, p)
	}()
}

// await holds the client's command until work is done. What work returns runs
// on the loop, and either fails the command or lets it be dispatched again.
// If work returns nil it must have called resume itself.
func (l *loop) await(c *client, work func(context.Context, *pool.Pool) func() *hold) *hold {
	c.working = true
	l.spawn(c, func(ctx context.Context, p *pool.Pool) {
		if then := work(ctx, p); then != nil {
			l.resume(c, then)
		}
	})
	return holdForWake
}

// askOnce is await for a question to the nodes, whose answer may be no. hasAsked then says so until the command is done with.
func (l *loop) askOnce(c *client, work func(context.Context, *pool.Pool) func() *hold) *hold {
	c.askedFor = c.began
	return l.await(c, work)
}

// hasAsked reports whether askOnce has held the client's command. The next begins in a later turn, and so at another time.
func (c *client) hasAsked() bool { return c.askedFor == c.began }

// retry is the end of work after which the command is just dispatched again.
func retry() *hold { return nil }

func (l *loop) resume(c *client, then func() *hold) {
	l.post(func() {
		if c.working, c.verdict = false, then(); !c.open {
			c.endGather()
		}
		l.touch(c)
	})
}

// offload answers the client's command with what work returns. It runs after
// the client's earlier commands, and before its later ones.
func (l *loop) offload(c *client, work job) *hold {
	if c.head != nil {
		return holdForWake
	}
	r := l.expect(c)
	c.alone = true
	l.spawn(c, func(ctx context.Context, p *pool.Pool) {
		reply, err := work(ctx, p)
		if err != nil {
			reply = resp.AppendError(nil, errorText(err))
		}
		l.post(func() { l.deliver(r, reply) })
	})
	return nil
}

// errorText passes on a node's own error as it is.
func errorText(err error) string {
	if own, ok := errors.AsType[node.Error](err); ok {
		return string(own)
	}
	if errors.Is(err, store.ErrRebuilding) || errors.Is(err, store.ErrStale) {
		return directoryHold(err).reply
	}
	return "ERR " + err.Error()
}
