// Package blocking serves the commands that wait on a node: BLPOP, XREAD BLOCK and the like. It owns
// what each has to remember while it waits. It must not touch a connection that other clients share.
//
// A blocked command stays in its client's input until it is answered.
// So when a move interrupts it, it is simply dispatched again.
package blocking

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/proxy/route"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

var replyUnblocked = []byte("-UNBLOCKED client unblocked via CLIENT UNBLOCK")

// Family serves one loop.
type Family struct {
	router  *route.Router
	waiters map[*client.Client]*waiter
}

// waiter is one blocking command, from its first try for a connection until it is answered.
type waiter struct {
	conn    backend.Private
	started time.Duration
	units   []store.Unit      // nil until it has been sent
	lastIDs map[string]string // what XREAD's $ stood for, by stream
}

// New returns the family of one loop.
func New(router *route.Router) *Family {
	return &Family{router: router, waiters: map[*client.Client]*waiter{}}
}

// Serve sends a blocking command on a connection of the client's own.
func (f *Family) Serve(c *client.Client, cmd *client.Command) *hold.Reason {
	if c.Ended() && c.HasWaited() { // it left meanwhile, and must not take an element
		c.Quit()
		return nil
	}
	if c.Replies.InFlight() > 0 { // they are on another connection, and must run first
		return hold.ForReplies
	}
	keys := cmd.Keys()
	shared, h := f.router.Together(c, keys, true, nil)
	if h != nil {
		return h
	}
	w := f.waiterOf(c)
	if h := w.conn.Borrow(shared, &c.Replies); h != nil {
		return h
	}
	w.conn.Match(c.Protocol, c.NoTouch)
	if w.units == nil {
		w.started = c.Now()
		w.units = f.router.Units(keys)
		c.Blocked = true
	} else {
		shorten(cmd, c.Now()-w.started)
	}
	if cmd.Spec.Name == "xread" {
		w.fixLastIDs(cmd, keys)
	}
	w.conn.Block(cmd.Frame, func(reply []byte) { w.answered(c, reply) })
	c.Abortable(w.conn.Interrupt)
	f.router.EndGather(c)
	return hold.Blocked
}

func (f *Family) waiterOf(c *client.Client) *waiter {
	w := f.waiters[c]
	if w == nil {
		w = &waiter{lastIDs: map[string]string{}}
		f.waiters[c] = w
		c.Defer(func() {
			delete(f.waiters, c)
			c.Blocked = false
			if w.conn.IsBlocked() { // the client has gone, and answered returns the connection
				w.conn.Interrupt()
			} else {
				w.conn.Return()
			}
		})
	}
	return w
}

func (w *waiter) answered(c *client.Client, reply []byte) {
	w.conn.Return()
	c.Resume()
	switch {
	case c.Closed():
	case !bytes.HasPrefix(reply, replyUnblocked):
		c.Reply(reply)
		c.Advance()
	case c.Ended():
		c.Quit()
	}
}

// Changed interrupts the commands whose keys may be about to move.
func (f *Family) Changed(change *pool.Change) (passed func() bool) {
	for _, w := range f.waiters {
		if slices.ContainsFunc(w.units, change.Touches) {
			w.conn.Interrupt()
		}
	}
	return nil
}

// shorten takes the time already waited off the command's timeout.
func shorten(cmd *client.Command, waited time.Duration) {
	at := cmd.Spec.Timeout(cmd.Args)
	timeout, _ := strconv.ParseFloat(string(cmd.Args[at]), 64)
	if timeout == 0 {
		return
	}
	// Never under two milliseconds, which rounding could turn into for ever.
	if cmd.Spec.IsOneOf("xread", "xreadgroup") {
		cmd.Args[at] = fmt.Appendf(nil, "%.0f", max(timeout-float64(waited.Milliseconds()), 2))
	} else {
		cmd.Args[at] = fmt.Appendf(nil, "%.3f", max(timeout-waited.Seconds(), 0.002))
	}
	cmd.Rewrite(cmd.Args)
}

// fixLastIDs learns what each $ of an XREAD stands for, and says so when the
// command is sent again. Otherwise it would miss an entry added in between.
func (w *waiter) fixLastIDs(cmd *client.Command, keys [][]byte) {
	ids := cmd.Args[len(cmd.Args)-len(keys):]
	for i, key := range command.Strings(keys) {
		if string(ids[i]) != "$" {
			continue
		}
		if id, known := w.lastIDs[key]; known {
			ids[i] = []byte(id)
			continue
		}
		w.conn.Do(func(reply []byte) {
			w.lastIDs[key] = "0-0"
			if last, _ := resp.Decode(reply); len(last.Elems) > 0 {
				w.lastIDs[key] = string(last.Elems[0].Elems[0].Text)
			}
		}, "XREVRANGE", key, "+", "-", "COUNT", "1")
	}
	cmd.Rewrite(cmd.Args)
}
