package client

import (
	"context"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// work is what a client has running off the loop, where waiting is allowed. There is one goroutine at most.
type work struct {
	ctx    context.Context
	cancel context.CancelFunc
}

func (w *work) stop() {
	if w.cancel != nil {
		w.cancel()
		*w = work{}
	}
}

// Job is work that ends in a reply. It is given its pool, since a reload may replace the loop's.
type Job func(context.Context, *pool.Pool) ([]byte, error)

// Preparation is work that a command needs before it can be dispatched. If it returns nil, it has called ResumeWith itself.
type Preparation func(context.Context, *pool.Pool) Outcome

// Outcome runs on the loop when a Preparation ends. It fails the command, or returns nil to have it dispatched again.
type Outcome func() *hold.Reason

// Retry is the Outcome that just has the command dispatched again.
func Retry() *hold.Reason { return nil }

func (c *Client) spawn(f func(context.Context, *pool.Pool)) {
	if c.work.ctx == nil {
		c.work.ctx, c.work.cancel = context.WithCancel(context.Background())
	}
	ctx, p, jobs := c.work.ctx, c.set.pool, &c.set.totals.Jobs
	jobs.Add(1)
	go func() {
		defer jobs.Add(-1)
		f(ctx, p)
	}()
}

// StopWork ends the context of the client's work, as its leaving does.
func (c *Client) StopWork() { c.work.stop() }

// Await holds the command at the front until prepare is done.
func (c *Client) Await(prepare Preparation) *hold.Reason {
	c.spawn(func(ctx context.Context, p *pool.Pool) {
		if outcome := prepare(ctx, p); outcome != nil {
			c.ResumeWith(outcome)
		}
	})
	return hold.ForWork
}

// AskOnce is Await for a question whose answer may be no. HasAsked then keeps the next dispatch from asking again.
func (c *Client) AskOnce(prepare Preparation) *hold.Reason {
	c.front.asked = true
	return c.Await(prepare)
}

// HasAsked reports whether AskOnce has held the command at the front.
func (c *Client) HasAsked() bool { return c.front.asked }

// ResumeWith ends an Await. Any goroutine may call it.
func (c *Client) ResumeWith(outcome Outcome) {
	c.set.loop.Post(func() {
		failure := outcome()
		if c.wait.state == working {
			c.wait.failure = failure
			c.Resume()
		}
	})
}

// TakeFailure returns what an Await has failed the command at the front with, or nil.
func (c *Client) TakeFailure() *hold.Reason {
	failure := c.wait.failure
	c.wait.failure = nil
	return failure
}

// Offload answers the command at the front with what job returns. It runs
// after the client's earlier commands, and before its later ones.
func (c *Client) Offload(job Job) *hold.Reason {
	if c.Replies.InFlight() > 0 {
		return hold.ForReplies
	}
	slot := c.Expect()
	c.Replies.RunAlone()
	c.spawn(func(ctx context.Context, p *pool.Pool) {
		data, err := job(ctx, p)
		if err != nil {
			data = resp.AppendError(nil, hold.Message(err))
		}
		c.set.loop.Post(func() { slot.Fill(data) })
	})
	return nil
}
