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

	command *command.Spec
	began   time.Duration
	key     *keyName // if it is sampled

	done  bool
	reply buffer // once done, while earlier replies are still due
	whole *split // that this is a part of

	skip int          // replies to drop before its own
	then func([]byte) // takes the reply, in place of a client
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
func (l *loop) deliver(r *request, reply []byte) {
	if then := r.then; then != nil {
		l.recycle(r)
		then(reply)
		return
	}
	if r.client != nil {
		l.count(r.command, r.began, reply)
	}
	if r.key != nil {
		l.sampler.weigh(r.key, max(int(r.size), len(reply)), l.now)
	}
	l.pass(r, reply)
}

func (l *loop) pass(r *request, reply []byte) {
	c := r.client
	if c != nil && (c.overrun || !c.open || c.out.len()+c.queued > maxReplies) {
		c.overrun, reply = c.open, nil
		l.touch(c)
	}
	if c == nil || r != c.head {
		if c != nil {
			c.queued += len(reply)
		}
		l.stock.write(&r.reply, reply)
		if r.done = true; r.whole != nil {
			l.gotPart(r.whole)
		}
		return
	}
	for {
		if c.open && !c.overrun {
			l.output(c, reply)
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
	if c.out.b == nil && len(data) >= largeReply {
		data = data[l.writeNow(&c.socket, data):]
	}
	if c.out.b == nil && len(data) > 0 {
		l.stock.reserve(&c.out, max(len(data), 4<<10))
	}
	l.stock.write(&c.out, data)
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
