package proxy

import (
	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

const absent = -1 // the part of a key that no node has

// split is a command that was sent to several nodes in parts.
type split struct {
	kind    command.Kind
	request *request
	parts   []*request
	left    int
	order   []int16 // the part of each key, for MGET
	null    []byte
}

// splitter is the room that a loop works in while it splits a command.
type splitter struct {
	units []store.Unit
	order []int16
	parts []part
	rests [][]byte
	spare []*split
}

type part struct {
	backend *backend
	args    int
	frame   buffer
}

// scatter sends each node its keys of an MGET, MSET, DEL or the like: all parts or none.
func (l *loop) scatter(c *client, spec *command.Spec) *hold {
	args, stride := l.cmd.Args[1:len(l.cmd.Args)-spec.Trailing], 1
	if spec.Kind == command.SplitSet {
		if stride = 2; len(args)%2 != 0 {
			return wrongArity(spec.Name)
		}
	}
	if h := l.assign(c, spec, args, stride); h != nil {
		return h
	}
	order, parts := l.split.order, l.split.parts
	if len(parts) == 1 && parts[0].args == len(args) {
		return l.forwardTo(c, parts[0].backend)
	}
	for _, p := range parts {
		if h := l.usable(p.backend); h != nil {
			return h
		}
	}
	for i := range parts {
		p := &parts[i]
		l.stock.reserve(&p.frame, 64)
		p.frame.b = resp.AppendBulk(resp.AppendArray(p.frame.b, 1+p.args+spec.Trailing), spec.Name)
	}
	for i, arg := range args {
		if at := order[i/stride]; at != absent {
			frame := &parts[at].frame
			l.stock.reserve(frame, len(arg)+16)
			frame.b = resp.AppendBulk(frame.b, arg)
		}
	}
	for _, arg := range l.cmd.Args[1+len(args):] {
		for i := range parts {
			frame := &parts[i].frame
			l.stock.reserve(frame, len(arg)+16)
			frame.b = resp.AppendBulk(frame.b, arg)
		}
	}
	s := l.newSplit()
	s.null = c.null()
	s.kind, s.request, s.left, s.order = spec.Kind, l.expect(c), len(parts)+1, append(s.order, order...)
	s.request.whole = s
	l.charge(s.request, l.values)
	for i := range parts {
		r := l.newRequest()
		r.whole, s.parts = s, append(s.parts, r)
		l.speak(parts[i].backend, c.resp3)
		l.send(parts[i].backend, r, parts[i].frame.bytes())
		l.stock.release(&parts[i].frame)
	}
	l.stats.Fragments += int64(len(parts))
	l.gotPart(s) // there may be none
	return nil
}

// assign gives each key to the part for its node.
func (l *loop) assign(c *client, spec *command.Spec, args [][]byte, stride int) *hold {
	w := &l.split
	w.order, w.parts, l.need = w.order[:0], w.parts[:0], need{claim: spec.Creates}
	w.units = w.units[:0]
	for i := 0; i < len(args); i += stride {
		u, _ := l.pool.Naming.Unit(args[i])
		w.units = append(w.units, u)
	}
	l.view.Warm(w.units)
	for i := 0; i < len(args); i += stride {
		b, h := l.locate(c, args[i], w.units[i/stride])
		switch {
		case isReserved(args[i]):
			return holdForReserved
		case h != nil:
			l.keys = spec.AppendKeys(l.keys[:0], l.cmd.Args)
			return h
		case b == nil && spec.Creates:
			return holdForOpen
		case b == nil:
			w.order = append(w.order, absent)
			continue
		case b.part >= len(w.parts) || w.parts[b.part].backend != b:
			b.part, w.parts = len(w.parts), append(w.parts, part{backend: b})
		}
		w.parts[b.part].args += stride
		w.order = append(w.order, int16(b.part))
	}
	return nil
}

func (l *loop) newSplit() *split {
	spare := l.split.spare
	if len(spare) == 0 {
		return &split{}
	}
	l.split.spare = spare[:len(spare)-1]
	return spare[len(spare)-1]
}

func (l *loop) gotPart(s *split) {
	if s.left--; s.left > 0 {
		return
	}
	whole, size := s.request, 0
	for _, r := range s.parts {
		size += r.reply.len()
	}
	c := whole.client
	if c.queued -= size; c.open && !c.overrun {
		l.stock.reserve(&whole.reply, size+len(s.order)*len(s.null)+32) // and a header
		whole.reply.b = l.merge(whole.reply.b, s)
	}
	for _, r := range s.parts {
		l.recycle(r)
	}
	whole.whole = nil
	l.deliver(whole, whole.reply.bytes())
	*s = split{parts: s.parts[:0], order: s.order[:0]}
	l.split.spare = append(l.split.spare, s)
}

// merge appends the reply to the whole command. An error in any part is that reply.
func (l *loop) merge(dst []byte, s *split) []byte {
	sum, rests := int64(0), l.split.rests[:0]
	for _, r := range s.parts {
		reply := r.reply.bytes()
		if reply[0] == '-' {
			return append(dst, reply...)
		}
		n, rest := resp.Header(reply)
		sum, rests = sum+n, append(rests, rest)
	}
	l.split.rests = rests
	switch s.kind {
	case command.SplitSet:
		return append(dst, replyOK...)
	case command.SplitCount:
		return resp.AppendInt(dst, sum)
	}
	dst = resp.AppendArray(dst, len(s.order))
	for _, at := range s.order {
		value := s.null
		if at != absent {
			value, rests[at] = resp.Cut(rests[at])
		}
		dst = append(dst, value...)
	}
	return dst
}
