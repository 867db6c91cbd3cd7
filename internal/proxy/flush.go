package proxy

import (
	"slices"

	"golang.org/x/sys/unix"
)

func (l *loop) flushClients() {
	for _, c := range l.served {
		if c.open && !l.postpone(c) {
			l.flush(c)
		}
	}
	clear(l.served)
}

// postpone holds back the first replies to a pipeline while the other nodes'
// are due any moment, since each write to the client costs more than they all do.
func (l *loop) postpone(c *client) bool {
	if c.head == nil || c.head.sent != c.burst || c.out.len() == 0 || c.out.len() >= largeReply || c.held || l.now >= c.burst+burstWait {
		return false
	}
	if !c.postponed {
		c.postponed, l.postponed = true, append(l.postponed, c)
	}
	return true
}

// resumePostponed is where a slow node stops holding back the replies of the others.
func (l *loop) resumePostponed() {
	l.postponed = slices.DeleteFunc(l.postponed, func(c *client) bool {
		if c.postponed = c.out.len() > 0 && l.now < c.burst+burstWait; !c.postponed && c.out.len() > 0 {
			l.touch(c)
		}
		return !c.postponed
	})
}

func (l *loop) flush(c *client) {
	if c.overrun {
		l.stats.Shed++
		l.pool.Log.Warn("closing a client that fell too far behind, or may have missed messages", "client", c.addr)
	}
	if err := l.drainReplies(c); err != nil || c.overrun {
		l.drop(c)
		return
	}
	if c.ended && c.impatient {
		l.hurry(c)
	}
	full := l.isFull(c)
	if c.full && !full {
		c.full = false
		l.touch(c)
	}
	if (c.quit || c.ended && !c.held) && c.head == nil && c.out.len() == 0 {
		l.dismiss(c)
		return
	}
	// A client may write all its commands before it reads any reply. To stop
	// reading from it then would leave both sides waiting for ever.
	read := !c.ended && (!c.held && !c.quit || c.in.len() < maxReadAhead || full || c.impatient)
	if l.watch(&c.socket, read) != nil {
		l.drop(c)
	}
}

// drainReplies writes until the socket is full, or has had its turn.
func (l *loop) drainReplies(c *client) error {
	for written := 0; ; {
		n, err := l.drain(&c.socket)
		if written += n; n > 0 {
			c.took = l.now
		}
		if c.out.len() > 0 || c.backlog.bytes == 0 {
			return err
		}
		if c.out = c.backlog.unlink(); written >= maxTransfer {
			return nil
		}
	}
}

// dismiss closes a client that has had all its replies. Closing with input
// unread would reset the connection and could destroy them, so that waits a little.
func (l *loop) dismiss(c *client) {
	if c.lingering {
		if c.retryAt == 0 {
			l.drop(c)
		}
		return
	}
	if n, _ := l.fill(&c.socket, 16<<10); n == 0 || unix.Shutdown(c.fd, unix.SHUT_WR) != nil || l.watch(&c.socket, true) != nil {
		l.drop(c)
		return
	}
	c.lingering, c.quit = true, true
	l.park(c, lingerFor)
}
