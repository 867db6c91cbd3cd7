// Package transaction serves MULTI, EXEC, DISCARD, WATCH and UNWATCH. It owns each client's
// queued commands and watched keys. It must not let a node see any of a transaction before EXEC.
package transaction

import (
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/forward"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/proxy/local"
	"github.com/ideaproxy/ideaproxy/internal/proxy/route"
	"github.com/ideaproxy/ideaproxy/internal/proxy/script"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

var replyQueued = []byte("+QUEUED\r\n")

// Family serves one loop.
type Family struct {
	router  *route.Router
	forward *forward.Family
	scripts *script.Family
	local   *local.Family

	multis  map[*client.Client]*multi
	watches map[*client.Client]*watch
	keys    [][]byte // reused from one command to the next
}

// New returns the family of one loop. The others are for the commands that are queued.
func New(router *route.Router, forward *forward.Family, scripts *script.Family, local *local.Family) *Family {
	return &Family{router, forward, scripts, local, map[*client.Client]*multi{}, map[*client.Client]*watch{}, nil}
}

// Trim drops the scratch space.
func (f *Family) Trim() { f.keys = nil }

// Serve runs one of the family's own commands.
func (f *Family) Serve(c *client.Client, cmd *client.Command) *hold.Reason {
	switch name := cmd.Spec.Name; {
	case name == "multi" && c.InMulti:
		c.ReplyError("ERR MULTI calls can not be nested")
	case name == "multi":
		f.multis[c] = newMulti()
		c.InMulti = true
		c.Reply(resp.OK)
	case name == "watch" && c.InMulti:
		c.ReplyError("ERR WATCH inside MULTI is not allowed")
	case name == "watch":
		return f.watch(c, cmd)
	case name != "unwatch" && !c.InMulti:
		c.ReplyError("ERR " + strings.ToUpper(name) + " without MULTI")
	case name == "exec":
		return f.exec(c)
	default: // DISCARD or UNWATCH
		f.Reset(c)
		c.Reply(resp.OK)
	}
	return nil
}

// Queue takes a command of a client that is in MULTI.
func (f *Family) Queue(c *client.Client, cmd *client.Command) *hold.Reason {
	if h := f.forward.Prepare(c, cmd); h != nil {
		return h
	}
	filter, h := f.scripts.FilterFor(c, cmd.Spec)
	if h != nil {
		return h
	}
	kept, h := f.multis[c].add(cmd, filter)
	if h != nil {
		return h
	}
	c.Keep(kept)
	c.MultiCount++
	c.Reply(replyQueued)
	return nil
}

// Abort is called for any command that the proxy fails. As in Redis, that dooms the client's transaction, if it has one,
// and a failed EXEC ends it. Abort returns the error to send.
func (f *Family) Abort(c *client.Client, cmd *client.Command, message string) string {
	if !command.Is(cmd.Args[0], "exec") {
		if c.InMulti {
			f.multis[c].aborted = true
		}
		return message
	}
	f.Reset(c)
	if len(cmd.Args) > 1 || !c.LoggedIn || c.OnlySubscribes() {
		return "EXECABORT Transaction discarded because of: " + strings.TrimPrefix(message, "ERR ")
	}
	return message
}

func (f *Family) exec(c *client.Client) *hold.Reason {
	m, w := f.multis[c], f.watches[c]
	if m.aborted {
		return hold.Refuse("EXECABORT Transaction discarded because of previous errors.")
	}
	// Its connection may not be that of the commands around it, and here their order shows.
	ordered := w.active() || m.publishes
	if ordered && c.Replies.InFlight() > 0 {
		return hold.ForReplies
	}
	conn, h := f.connFor(c, m, w)
	if h != nil {
		return h
	}
	if conn == nil {
		f.Reset(c)
		c.Reply(c.Protocol.NullArray())
		return nil
	}
	conn.Match(c.Protocol, c.NoTouch)
	slot := c.ExpectValues(m.values)
	to := backend.Recipient{Slot: slot, Skip: 1 + m.count} // the OK, and each QUEUED
	if m.locals != nil || m.filters != nil {
		answer := func(q queued) []byte { return f.local.AnswerQueued(c, q.name, q.args) }
		to = backend.Recipient{Func: func(reply []byte) { slot.Fill(m.complete(reply, answer)) }, Skip: to.Skip}
	}
	conn.Send(append(m.frames, frameExec...), to)
	if ordered || m.locals != nil {
		c.Replies.RunAlone()
	}
	f.forget(c)
	return nil
}

// connFor returns the connection for a transaction, or nil if its watch has failed.
func (f *Family) connFor(c *client.Client, m *multi, w *watch) (conn *backend.Conn, h *hold.Reason) {
	switch {
	case w.active() && w.failed():
		return nil, nil
	case w.active():
		f.keys = append(append(f.keys[:0], m.keys...), w.keys...)
		conn, h = f.router.Together(c, f.keys, true, w.conn.Conn)
		if h != nil || !w.conn.IsTo(conn) {
			return nil, h
		}
		conn = w.conn.Conn
	case len(m.keys) > 0:
		conn, h = f.router.Together(c, m.keys, true, w.preferred())
	default:
		conn, h = f.router.Home()
	}
	if h != nil {
		return nil, h
	}
	return conn, conn.Usable()
}

// Changed fails the watches of keys that may be about to move.
func (f *Family) Changed(change *pool.Change) (passed func() bool) {
	for _, w := range f.watches {
		w.broken = w.broken || slices.ContainsFunc(w.units, change.Touches)
	}
	return nil
}

// Reset ends the client's transaction and its watch.
func (f *Family) Reset(c *client.Client) {
	if w := f.watches[c]; w.active() && w.conn.IsOpen() {
		w.conn.Do(nil, "UNWATCH")
	}
	f.forget(c)
}

func (f *Family) forget(c *client.Client) {
	if m := f.multis[c]; m != nil {
		c.Keep(-m.kept)
		delete(f.multis, c)
	}
	if w := f.watches[c]; w != nil {
		c.Keep(-client.KeptSize(w.keys...))
		w.conn.Return()
		delete(f.watches, c)
	}
	c.InMulti = false
	c.MultiCount = 0
}
