package proxy

import (
	"slices"
	"time"
)

// maxMoveWait is how long a command waits on a marked unit. It is not the
// pool's timeout, because a move may have to wait out a silent proxy or a dead mover.
const maxMoveWait = 30 * time.Second

// hold is why a command cannot go: what it waits for, and its error if that does not come.
type hold struct {
	until until
	reply string
}

type until uint8

const (
	untilNever    until = iota // it fails now
	untilFailed                // so too, and the fault is the pool's
	untilAnswered              // by the directory
	untilPatience              // the pool's timeout
	untilMoved
	untilWoken // by a reply, or by work off the loop
	untilRoom  // as long as it takes: the node's own timeout ends it
)

var (
	holdForEntry = &hold{until: untilAnswered}
	holdForWake  = &hold{until: untilWoken}
	holdForRoom  = &hold{until: untilRoom}
	holdForMove  = &hold{untilMoved, "TRYAGAIN the key is still being moved"}
	holdForOpen  = &hold{untilPatience, "ERR no node can take new keys; see `ideaproxy status`"}
)

func refuse(reply string) *hold { return &hold{untilNever, reply} }

// wait arranges for the client's command to be tried again, or else answers it and reports false.
func (l *loop) wait(c *client, h *hold) bool {
	if h.until != untilAnswered && (c.since == 0 || h.until != c.until) {
		c.since, c.until = l.now, h.until
	}
	waited := l.now - c.since
	switch {
	case h.until == untilAnswered:
		l.ask(c)
		return true
	case h.until == untilWoken:
		return true
	case h.until == untilRoom:
		l.park(c, time.Millisecond)
		return true
	case h.until == untilPatience && waited >= l.pool.Patience, h.until == untilMoved && waited >= maxMoveWait:
		c.expired = c.in.len() // the commands behind it have waited too
	case h.until > untilFailed && c.expired <= 0:
		l.park(c, min(max(waited/8, time.Millisecond), 25*time.Millisecond))
		return true
	}
	l.stats.ForwardError += flag(h.until != untilNever)
	l.replyError(c, l.failed(c, h.reply))
	return false
}

func (l *loop) park(c *client, d time.Duration) {
	if c.retryAt = l.now + d; len(l.parked) == 0 || c.retryAt < l.nextRetry {
		l.nextRetry = c.retryAt
	}
	l.parked = append(l.parked, c)
}

func (l *loop) unpark() {
	if len(l.parked) == 0 || l.now < l.nextRetry {
		return
	}
	l.nextRetry = l.now + time.Hour
	l.parked = slices.DeleteFunc(l.parked, func(c *client) bool {
		if c.retryAt > l.now {
			l.nextRetry = min(l.nextRetry, c.retryAt)
			return false
		}
		c.retryAt = 0
		l.touch(c)
		return true
	})
}
