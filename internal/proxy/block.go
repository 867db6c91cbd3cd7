package proxy

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

var replyUnblocked = []byte("-UNBLOCKED client unblocked via CLIENT UNBLOCK")

// blocked is a blocking command. It stays in its client's buffer until it is
// answered, so that after an interruption it is simply dispatched again.
type blocked struct {
	started time.Duration
	units   []store.Unit
	lastIDs map[string]string // what XREAD's $ stood for, by stream

	interrupted bool
	unblocking  bool // a CLIENT UNBLOCK is on its way
}

func (l *loop) block(c *client, spec *command.Spec) *hold {
	if c.ended && (c.blocked != nil || c.since != 0) { // it left while waiting, and must not take an element
		c.quit = true
		return nil
	}
	if c.head != nil { // they are on another connection, and must run first
		return holdForWake
	}
	shared, h := l.route(c, true, nil)
	if h == nil {
		h = l.borrow(c, &c.blockOn, shared)
	}
	if h != nil {
		return h
	}
	b := c.blockOn
	l.speak(b, c.resp3)
	if c.blocked == nil {
		c.blocked = &blocked{started: l.now, units: l.units(l.keys), lastIDs: map[string]string{}}
	} else {
		l.shorten(spec, l.now-c.blocked.started)
	}
	if spec.Name == "xread" {
		l.pinLastIDs(b, c.blocked)
	}
	size := c.size
	b.blocked, c.working, c.impatient, c.since = c.blocked, true, true, 0
	l.sendThen(b, l.cmd.Frame, func(reply []byte) {
		b.blocked.interrupted, b.blocked, c.working, c.gathers = false, nil, false, 0
		l.giveBack(&c.blockOn)
		l.touch(c)
		switch {
		case !c.open:
		case !bytes.HasPrefix(reply, replyUnblocked):
			l.reply(c, reply)
			l.advance(c, size)
		case c.ended:
			c.quit = true
		}
	})
	c.endGather()
	return holdForWake
}

func (l *loop) units(keys [][]byte) []store.Unit {
	units := make([]store.Unit, len(keys))
	for i, key := range keys {
		units[i], _ = l.pool.Naming.Unit(key)
	}
	return units
}

// shorten takes the time already waited off the command's timeout.
func (l *loop) shorten(spec *command.Spec, waited time.Duration) {
	at := spec.Timeout(l.cmd.Args)
	timeout, _ := strconv.ParseFloat(string(l.cmd.Args[at]), 64)
	if timeout == 0 {
		return
	}
	// Never under two milliseconds, which rounding could turn into for ever.
	if oneOf(spec, "xread", "xreadgroup") {
		l.cmd.Args[at] = fmt.Appendf(nil, "%.0f", max(timeout-float64(waited.Milliseconds()), 2))
	} else {
		l.cmd.Args[at] = fmt.Appendf(nil, "%.3f", max(timeout-waited.Seconds(), 0.002))
	}
	l.rewrite(l.cmd.Args)
}

// pinLastIDs learns what each $ of an XREAD stands for, and says so when the
// command is sent again. Otherwise it would miss an entry added in between.
func (l *loop) pinLastIDs(b *backend, state *blocked) {
	ids := l.cmd.Args[len(l.cmd.Args)-len(l.keys):]
	for i, key := range texts(l.keys) {
		if string(ids[i]) != "$" {
			continue
		}
		if id, known := state.lastIDs[key]; known {
			ids[i] = []byte(id)
			continue
		}
		l.sendThen(b, resp.AppendCommand(nil, "XREVRANGE", key, "+", "-", "COUNT", "1"), func(reply []byte) {
			state.lastIDs[key] = "0-0"
			if last, _ := resp.Decode(reply); len(last.Elems) > 0 {
				state.lastIDs[key] = string(last.Elems[0].Elems[0].Text)
			}
		})
	}
	l.rewrite(l.cmd.Args)
}

// interrupt has a blocked command end soon, with its real reply or to be sent again.
func (l *loop) interrupt(b *backend) {
	if b != nil && b.blocked != nil && !b.blocked.interrupted {
		b.blocked.interrupted, b.progress = true, l.now
		l.unblock(b)
	}
}

func (l *loop) tendBlocked(b *backend) {
	switch err := b.node.Link.Err(); {
	case err != nil && !node.IsReply(err):
		l.disconnect(b, nodeDown(b, err).reply)
	case b.blocked.interrupted:
		l.unblock(b)
	case b.retired:
		l.interrupt(b)
	}
}

// unblock is repeated until the reply comes, since it may overtake the command it is meant for.
func (l *loop) unblock(b *backend) {
	state := b.blocked
	i := slices.IndexFunc(l.backends, func(o *backend) bool {
		return o.shared == nil && o.open && o.identity.RunID == b.identity.RunID
	})
	if state.unblocking || i < 0 {
		return
	}
	state.unblocking = true
	l.sendThen(l.backends[i], resp.AppendCommand(nil, "CLIENT", "UNBLOCK", strconv.FormatInt(b.identity.ID, 10), "ERROR"), func(reply []byte) {
		if state.unblocking = false; string(reply) == ":0\r\n" {
			l.nextTick = min(l.nextTick, l.now+time.Millisecond)
		}
	})
}
