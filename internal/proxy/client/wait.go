package client

import (
	"time"

	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
)

// MaxMoveWait is how long a command waits on a unit that is being moved. It is not the
// pool's timeout, because a move may have to wait out a silent proxy or a dead mover.
const MaxMoveWait = 30 * time.Second

// state is what a client's next command is waiting for. A client is in exactly one.
type state uint8

const (
	running state = iota // nothing, but perhaps the rest of its bytes

	// In these it is tried again whenever the client is touched.
	retrying   // earlier replies, room in its window, or the end of a reload; or its wait has just ended
	notReading // the client, to read its replies

	// In these only one event ends the wait.
	sleeping  // its time for another try, in Set.Wake
	lookingUp // the directory's answer, in Resume
	working   // work off the loop, in ResumeWith
	blocked   // a node's reply to a blocking command, in Resume
	lingering // the time to close the socket; there is no next command
)

// wait is a client's state, and the clocks that go with it.
type wait struct {
	state state
	kind  hold.Kind     // of the command's latest hold
	since time.Duration // when a hold of that kind began; 0 if it has had none
	until time.Duration // when sleeping or lingering ends

	expired int64        // the input that had arrived when a wait last ran out, as an offset
	failure *hold.Reason // that work off the loop has ended in
	abort   func()       // see Abortable
}

// mayRun reports whether the next command may be dispatched, and if not, sets the state that says why.
func (c *Client) mayRun() bool {
	w := &c.wait
	if w.state >= sleeping {
		return false
	}
	w.state = running
	switch {
	case c.quit || c.socket.In.Len() == 0: // a closed client has no input
		return false
	case c.Replies.RunningAlone():
		w.state = retrying
	case c.mustRead():
		w.state = notReading
	case c.set.paused || !c.window.Admits(c.Replies.InFlight(), c.Replies.Queued()):
		w.state = retrying
	}
	return w.state == running
}

func (c *Client) mustRead() bool { return c.window.MustRead(c.Replies.Unsent(), c.socket.In.Len()) }

// Wait arranges for the command at the front to be dispatched again. It reports false if the command must fail instead.
func (c *Client) Wait(h *hold.Reason) bool {
	w := &c.wait
	if h.Kind != hold.Lookup && (w.since == 0 || h.Kind != w.kind) { // each retry looks up again, which must not reset the clock
		w.since = c.Now()
		w.kind = h.Kind
	}
	switch h.Kind {
	case hold.Refused, hold.Failed:
		return false
	case hold.Pool:
		return c.backOff(c.set.pool.Patience)
	case hold.Move:
		return c.backOff(MaxMoveWait)
	case hold.Room:
		c.sleep(sleeping, time.Millisecond)
	case hold.Replies:
		w.state = retrying
	case hold.Lookup:
		w.state = lookingUp
	case hold.Work:
		w.state = working
	case hold.Blocking:
		w.state = blocked
	}
	return true
}

// backOff sleeps for a part of the time already waited, unless that has reached the limit.
func (c *Client) backOff(limit time.Duration) bool {
	waited := c.Now() - c.wait.since
	if waited >= limit {
		c.wait.expired = c.offset + int64(c.socket.In.Len()) // the commands behind it have waited too
	}
	if c.offset < c.wait.expired {
		return false
	}
	c.sleep(sleeping, min(max(waited/8, time.Millisecond), 25*time.Millisecond))
	return true
}

func (c *Client) sleep(in state, d time.Duration) {
	s := c.set
	c.wait.state = in
	c.wait.until = c.Now() + d
	if len(s.sleepers) == 0 || c.wait.until < s.nextWake {
		s.nextWake = c.wait.until
	}
	s.sleepers = append(s.sleepers, c)
}

// Resume ends a wait for the directory or for a node, and has the client served.
func (c *Client) Resume() {
	c.wait.state = retrying
	c.Touch()
}

// HasWaited reports whether the command at the front has been held for anything but a look-up.
func (c *Client) HasWaited() bool { return c.wait.since != 0 }

// Abortable says that the command being dispatched may wait for ever. abort is called,
// perhaps several times, if the client stops sending meanwhile: nobody may be left to take the reply.
func (c *Client) Abortable(abort func()) { c.wait.abort = abort }
