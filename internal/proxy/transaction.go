package proxy

import (
	"bytes"
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// maxWatched is how many keys one client may watch.
const maxWatched = 100_000

var (
	replyQueued  = []byte("+QUEUED\r\n")
	frameMulti   = resp.AppendCommand(nil, "MULTI")
	frameExec    = resp.AppendCommand(nil, "EXEC")
	frameUnwatch = resp.AppendCommand(nil, "UNWATCH")
	framePing    = resp.AppendCommand(nil, "PING")
)

// multi is a transaction being queued. No node sees any of it before EXEC, and
// then it is written whole, so it can share a connection with other clients.
type multi struct {
	frames    []byte
	count     int
	values    int // that it asks for
	kept      int
	keys      [][]byte
	locals    map[int]local  // by position; a PING keeps each one's place
	filters   map[int]filter // of replies, by position
	aborted   bool
	publishes bool
}

type local struct {
	name string
	args [][]byte
}

// watch is a client's watched keys, which are all on the node of its private connection.
type watch struct {
	keys   [][]byte
	units  []store.Unit
	kept   int
	broken bool // a unit was marked or the connection lost, so a write may have gone unseen
}

func (l *loop) transact(c *client, spec *command.Spec) *hold {
	switch {
	case spec.Name == "multi" && c.multi != nil:
		l.replyError(c, "ERR MULTI calls can not be nested")
	case spec.Name == "multi":
		c.multi = &multi{frames: slices.Clone(frameMulti)}
		l.reply(c, replyOK)
	case spec.Name == "watch" && c.multi != nil:
		l.replyError(c, "ERR WATCH inside MULTI is not allowed")
	case spec.Name == "watch":
		return l.watchKeys(c)
	case spec.Name != "unwatch" && c.multi == nil:
		l.replyError(c, "ERR "+strings.ToUpper(spec.Name)+" without MULTI")
	case spec.Name == "exec":
		return l.exec(c)
	default:
		l.discard(c)
		l.reply(c, replyOK)
	}
	return nil
}

func cloneAll(dst, args [][]byte) [][]byte {
	for _, arg := range args {
		dst = append(dst, bytes.Clone(arg))
	}
	return dst
}

func (l *loop) enqueue(c *client, spec *command.Spec) *hold {
	m := c.multi
	if h := l.prepare(c, spec); h != nil {
		return h
	}
	f, h := l.sealFilter(c, spec)
	if h != nil {
		return h
	}
	frame := l.cmd.Frame
	switch {
	case len(m.frames)+len(frame) > resp.MaxRequest:
		return refuse("ERR the transaction is over 1 GiB")
	case spec.Kind == command.Unsupported:
		return unsupported(spec.Name)
	case spec.Kind == command.WholePool, spec.Kind == command.Subscribe, spec.Name == "hello", spec.Name == "client" && is(l.cmd.Args[1], "list"):
		return refuse("ERR '" + spec.Name + "' cannot be part of a transaction, which runs on one node")
	case spec.Name == "config":
		if h := checkConfig(l.cmd.Args[1:]); h != nil {
			return h
		}
	case spec.Kind == command.Local && !oneOf(spec, "ping", "echo"):
		if m.locals == nil {
			m.locals = map[int]local{}
		}
		m.locals[m.count], frame = local{spec.Name, cloneAll(nil, l.cmd.Args[1:])}, framePing
	case f != nil:
		if m.filters == nil {
			m.filters = map[int]filter{}
		}
		m.filters[m.count] = f
	}
	l.keys, m.publishes = spec.AppendKeys(l.keys[:0], l.cmd.Args), m.publishes || spec.Kind == command.Publish
	m.frames, m.keys, m.count = append(m.frames, frame...), cloneAll(m.keys, l.keys), m.count+1
	size := len(l.cmd.Frame) + keptSize(l.keys) + keptExtra
	m.values, m.kept = m.values+spec.Values(l.cmd.Args), m.kept+size
	l.keep(c, size)
	l.reply(c, replyQueued)
	return nil
}

// failed applies Redis's rules for an error inside a transaction, and returns the error to send.
func (l *loop) failed(c *client, message string) string {
	args := l.cmd.Args
	if !is(args[0], "exec") {
		if c.multi != nil {
			c.multi.aborted = true
		}
		return message
	}
	if l.discard(c); len(args) > 1 || !c.authed || c.subscriber.any() && !c.resp3 {
		return "EXECABORT Transaction discarded because of: " + strings.TrimPrefix(message, "ERR ")
	}
	return message
}

func (l *loop) exec(c *client) *hold {
	m := c.multi
	if m.aborted {
		return refuse("EXECABORT Transaction discarded because of previous errors.")
	}
	// Its connection may not be that of the commands around it, and here their order shows.
	ordered := c.watch != nil || m.publishes
	if ordered && c.head != nil {
		return holdForWake
	}
	b, h := l.execOn(c)
	if h != nil {
		return h
	}
	if b == nil {
		l.discard(c)
		l.reply(c, c.nullArray())
		return nil
	}
	l.speak(b, c.resp3)
	r := l.expect(c)
	l.charge(r, m.values)
	if m.locals != nil || m.filters != nil {
		whole := r
		r = l.newRequest()
		r.then = func(reply []byte) { l.deliver(whole, l.fillIn(c, m, reply)) }
	}
	r.skip = 1 + m.count
	l.send(b, r, append(m.frames, frameExec...))
	c.alone = ordered || m.locals != nil
	l.endTransaction(c)
	return nil
}

// execOn returns the connection for a transaction, or nil if its watch has failed.
func (l *loop) execOn(c *client) (b *backend, h *hold) {
	if c.watch != nil && !c.watching() {
		return nil, nil
	}
	if l.keys = append(l.keys[:0], c.multi.keys...); c.watch != nil {
		l.keys = append(l.keys, c.watch.keys...)
	}
	if len(l.keys) == 0 {
		b, h = l.home()
	} else {
		b, h = l.route(c, true, c.watchOn)
	}
	if h != nil {
		return nil, h
	}
	if c.watch != nil {
		if c.watchOn.shared != b {
			return nil, nil
		}
		b = c.watchOn
	}
	return b, l.usable(b)
}

func (c *client) watching() bool { return !c.watch.broken && !c.watchOn.retired }

// fillIn runs the transaction's local commands and filters, if the rest of it ran.
func (l *loop) fillIn(c *client, m *multi, reply []byte) []byte {
	n, rest := resp.Header(reply)
	if reply[0] != '*' || n != int64(m.count) {
		return reply
	}
	out := resp.AppendArray(nil, m.count)
	for i := range m.count {
		var element []byte
		element, rest = resp.Cut(rest)
		if command, ok := m.locals[i]; ok {
			var h *hold
			if element, h = l.answer(c, command.name, command.args); h != nil {
				element = resp.AppendError(nil, h.reply)
			}
		}
		if f := m.filters[i]; f != nil {
			element = f.apply(element)
		}
		out = append(out, element...)
	}
	return out
}

func (l *loop) watchKeys(c *client) *hold {
	if c.head != nil {
		return holdForWake
	}
	if c.watch != nil && !c.watching() { // the transaction will fail anyway
		l.reply(c, replyOK)
		return nil
	}
	w := c.watch
	if w == nil {
		w = &watch{}
	}
	if l.keys = append(append(l.keys[:0], w.keys...), l.cmd.Args[1:]...); len(l.keys) > maxWatched {
		return refuse("ERR a client may watch at most 100000 keys")
	}
	shared, h := l.route(c, true, c.watchOn)
	if h != nil {
		return h
	}
	if c.watch != nil && c.watchOn.shared != shared {
		w.broken = true
		return l.watchKeys(c)
	}
	if h := l.borrow(c, &c.watchOn, shared); h != nil {
		return h
	}
	w.keys, w.units = cloneAll(w.keys, l.cmd.Args[1:]), append(w.units, l.units(l.cmd.Args[1:])...)
	size := keptSize(l.cmd.Args[1:])
	c.watch, c.alone, w.kept = w, true, w.kept+size
	l.keep(c, size)
	l.send(c.watchOn, l.expect(c), l.cmd.Frame)
	return nil
}

// discard ends the client's transaction and its watch.
func (l *loop) discard(c *client) {
	if c.watch != nil && c.watchOn.open {
		l.sendThen(c.watchOn, frameUnwatch, func([]byte) {})
	}
	l.endTransaction(c)
}

func (l *loop) endTransaction(c *client) {
	if c.multi != nil {
		l.keep(c, -c.multi.kept)
	}
	if c.watch != nil {
		l.keep(c, -c.watch.kept)
	}
	c.multi, c.watch = nil, nil
	l.giveBack(&c.watchOn)
}
