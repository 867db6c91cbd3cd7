package proxy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/poll"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// speak switches a connection to a client's protocol, so that clients of both can share it.
// It does the same for CLIENT NO-TOUCH.
func (l *loop) speak(b *backend, resp3 bool) {
	if b.noTouch != l.noTouch && b.lane == nil {
		l.switchNoTouch(b)
	}
	if b.resp3 == resp3 {
		return
	}
	b.resp3 = resp3
	l.sendThen(b, resp.AppendCommand(nil, "HELLO", strconv.FormatInt(2+flag(resp3), 10)), func(reply []byte) {
		if reply[0] == '-' && b.open {
			b.fault = errors.New("it refused HELLO: " + string(reply[1:len(reply)-2]))
		}
	})
}

// switchNoTouch ignores the error of a node that is too old for it, or has no permission.
func (l *loop) switchNoTouch(b *backend) {
	b.noTouch = !b.noTouch
	state := "OFF"
	if b.noTouch {
		state = "ON"
	}
	l.sendThen(b, resp.AppendCommand(nil, "CLIENT", "NO-TOUCH", state), func(reply []byte) {
		if bytes.HasPrefix(reply, []byte("-BUSY ")) { // it is in the state it was, so the next command tries again
			b.noTouch = state == "OFF"
		}
	})
}

// write queues a frame that has no reply.
func (l *loop) write(b *backend, frame []byte) {
	if b.out.b == nil {
		l.stock.reserve(&b.out, max(len(frame), 16<<10))
	}
	l.stock.write(&b.out, frame)
	l.markUnflushed(b)
}

// sendThen queues a frame whose reply, or error, goes to then.
func (l *loop) sendThen(b *backend, frame []byte, then func(reply []byte)) {
	r := l.newRequest()
	r.then = then
	l.send(b, r, frame)
}

// send queues a frame whose reply completes r.
func (l *loop) send(b *backend, r *request, frame []byte) {
	l.write(b, frame)
	if b.head == nil {
		b.head = r
	} else {
		b.tail.behind = r
	}
	b.tail, r.sent, r.size = r, l.now, int64(len(frame))
	b.sent++
	b.stats.Requests += 1 + int64(r.skip)
	b.stats.RequestBytes += r.size
}

func (l *loop) markUnflushed(b *backend) {
	if !b.unflushed {
		b.unflushed, l.unflushed = true, append(l.unflushed, b)
	}
}

func (l *loop) flushBackends() {
	for i := 0; i < len(l.unflushed); i++ { // losing one may write to another
		b := l.unflushed[i]
		if b.unflushed = false; !b.open {
			continue
		}
		n, err := l.drain(&b.socket)
		if n > 0 && b.watched&poll.Write != 0 { // it had been full, so the node is reading
			b.progress = l.now
		}
		if err == nil {
			err = l.watch(&b.socket, b.pausedAt == 0)
		}
		if err != nil {
			l.lose(b, err)
		}
	}
	l.unflushed = l.unflushed[:0]
}

func (b *backend) ready(l *loop, mode poll.Mode) {
	if mode&poll.Write != 0 {
		l.markUnflushed(b)
	}
	if mode&(poll.Read|poll.Broken) == 0 {
		return
	}
	n, err := l.fill(&b.socket, 256<<10)
	if n > 0 {
		b.progress = l.now
		err = l.receive(b)
	}
	if err != nil {
		l.lose(b, err)
	}
}

func (l *loop) receive(b *backend) error {
	for b.in.len() > 0 && b.fault == nil {
		if r := b.head; r != nil && r.skip == 0 && r.then == nil && !r.owner().open {
			if done, err := l.skipReply(b); !done {
				return err
			}
			continue
		}
		size, err := b.scanner.Scan(b.in.bytes())
		if size == 0 {
			return err
		}
		b.stats.Responses++
		b.stats.ResponseBytes += int64(size)
		switch reply := b.in.bytes()[:size]; {
		case b.lane != nil && isMessage(reply):
			l.hear(b.lane, reply)
		case b.head == nil:
			return fmt.Errorf("it sent a reply to no command: %.100q", reply)
		case b.head.skip > 0 && (b.lane == nil || !isError(reply)): // one error stands for all of a SUBSCRIBE's confirmations
			b.head.skip--
		case size > hugeBlock && b.head.then == nil:
			b.count(l.now, reply)
			b.head.reply = l.stock.cut(&b.in, size)
			l.deliver(b.pop(), reply)
			continue
		default:
			b.count(l.now, reply)
			l.deliver(b.pop(), reply)
		}
		l.stock.consume(&b.in, size)
	}
	return b.fault
}

// skipReply drops what has come of the reply to a client that has gone, and reports whether that is all of it.
func (l *loop) skipReply(b *backend) (done bool, err error) {
	n, done, err := b.scanner.Skip(b.in.bytes())
	l.stock.consume(&b.in, n)
	if b.stats.ResponseBytes += int64(n); done {
		b.stats.Responses++
		b.count(l.now, nil)
		l.deliver(b.pop(), nil)
	}
	return done, err
}

// count notes the reply to the oldest command.
func (b *backend) count(now time.Duration, reply []byte) {
	if b.blocked == nil {
		b.stats.Latency.observe(now - b.head.sent)
	}
	if isError(reply) {
		b.stats.Errors++
	}
}

func (b *backend) pop() *request {
	r := b.head
	b.head, r.behind = r.behind, nil
	b.answered++
	return r
}

func (l *loop) lose(b *backend, cause error) {
	if errors.Is(cause, io.EOF) {
		cause = errors.New("closed by the node")
		b.stats.EOF++
	} else {
		b.stats.Err++
	}
	b.node.Link.Suspect()
	l.disconnect(b, fmt.Sprintf("ERR lost the connection to node %s: %v", b.node.Name, cause))
}

// disconnect closes the connection, and answers its commands with an error.
func (l *loop) disconnect(b *backend, message string) {
	if !b.open {
		return
	}
	l.detach(&b.socket)
	b.stats.Connections--
	b.scanner, b.fault, b.pausedAt = resp.Scanner{}, nil, 0
	if c := b.owner; c != nil && c.watchOn == b && c.watch != nil {
		c.watch.broken = true
	}
	if b.head != nil && b.lane == nil {
		b.node.Link.Abandon(b.identity)
	}
	reply := resp.AppendError(nil, message+"; the command may or may not have run")
	for b.head != nil {
		b.count(l.now, reply)
		l.deliver(b.pop(), reply)
	}
}
