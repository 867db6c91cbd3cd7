package proxy

import (
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// largeReply is the size from which a copy costs more than a write of its own.
const largeReply = 32 << 10

// request is a reply that is due: to a client, from a backend, or both.
type request struct {
	client *client  // nil for a part of a split command
	next   *request // in the client's queue, or the loop's free list
	behind *request // in the backend's queue
	sent   time.Duration
	size   int64

	command  *command.Spec
	began    time.Duration
	values   int      // asked for
	expected int      // their bytes
	key      *keyName // if it is sampled

	done  bool
	reply buffer // once done, while earlier replies are still due
	whole *split // that this is a part of, or the reply to

	skip int          // replies to drop before its own
	then func([]byte) // takes the reply, in place of a client
}

// owner is the client whose reply this is, in whole or in part. It is nil for one of the proxy's own.
func (r *request) owner() *client {
	if r.client == nil && r.whole != nil {
		return r.whole.request.client
	}
	return r.client
}

func (l *loop) newRequest() *request {
	r := l.free
	if r == nil {
		return &request{}
	}
	l.free, r.next = r.next, nil
	return r
}

func (l *loop) recycle(r *request) {
	if r.reply.b != nil {
		l.stock.release(&r.reply)
	}
	*r = request{next: l.free}
	l.free = r
}

// expect takes the next place in a client's order of replies.
func (l *loop) expect(c *client) *request {
	r := l.newRequest()
	r.client, r.sent, r.command, r.began = c, l.now, c.command, c.began
	if c.head == nil {
		c.head = r
	} else {
		c.tail.next = r
	}
	c.tail = r
	c.inFlight++
	return r
}

// deliver completes a request, and passes on every reply that is now in order.
// The reply may already be in r.reply.
func (l *loop) deliver(r *request, reply []byte) {
	if then := r.then; then != nil {
		l.recycle(r)
		then(reply)
		return
	}
	if r.client != nil {
		l.count(r.command, r.began, reply)
	}
	if r.values > 0 {
		l.credit(r, len(reply))
	}
	if r.key != nil {
		l.sampler.weigh(r.key, max(int(r.size), len(reply)), l.now)
	}
	l.pass(r, reply)
}

func (l *loop) pass(r *request, reply []byte) {
	c := r.owner()
	if c.overrun || !c.open || c.unsent()+c.queued > maxReplies {
		c.overrun, reply = c.open, nil
		l.stock.release(&r.reply)
		l.touch(c)
	}
	if r != c.head {
		if c.queued += len(reply); r.reply.b == nil {
			l.stock.write(&r.reply, reply)
		}
		if r.done = true; r.client == nil {
			l.gotPart(r.whole)
		}
		return
	}
	for {
		switch {
		case !c.open || c.overrun:
		case r.reply.len() < chunk:
			l.output(c, reply)
		case c.out.b == nil:
			c.out, c.took, r.reply = r.reply, l.now, buffer{}
		default:
			c.backlog.link(r.reply)
			r.reply = buffer{}
		}
		c.head, c.burst = r.next, r.sent
		c.inFlight--
		l.recycle(r)
		if r = c.head; r == nil || !r.done {
			l.touch(c)
			return
		}
		reply = r.reply.bytes()
		c.queued -= len(reply)
	}
}

func (l *loop) output(c *client, data []byte) {
	if c.out.b == nil {
		if len(data) >= largeReply {
			data = data[l.writeNow(&c.socket, data):]
		}
		if len(data) == 0 {
			return
		}
		c.took = l.now
		l.stock.reserve(&c.out, min(max(len(data), 4<<10), chunk))
	}
	if c.backlog.bytes == 0 {
		n := min(len(data), max(chunk, cap(c.out.b))-len(c.out.b))
		l.stock.write(&c.out, data[:n])
		data = data[n:]
	}
	if len(data) > 0 {
		l.stock.extend(&c.backlog, data)
	}
}

// reply answers the client's current command from the proxy itself.
func (l *loop) reply(c *client, reply []byte) {
	l.count(c.command, c.began, reply)
	l.push(c, reply)
}

// push sends data after every reply that is due.
func (l *loop) push(c *client, data []byte) {
	if c.head == nil {
		l.output(c, data)
	} else {
		l.pass(l.expect(c), data)
	}
}

func (l *loop) replyError(c *client, message string) {
	l.scratch = resp.AppendError(l.scratch[:0], message)
	l.reply(c, l.scratch)
}
