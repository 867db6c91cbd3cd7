// Package split serves the commands whose keys may stay on several nodes: MGET, MSET, DEL and the like.
// It owns their parts' frames and the merging of their replies. It keeps nothing for a client.
package split

import (
	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/proxy/reply"
	"github.com/ideaproxy/ideaproxy/internal/proxy/route"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/stats"
	"github.com/ideaproxy/ideaproxy/store"
)

const absent = -1 // the part of a key that no node has

// Family serves one loop. All its slices are reused from one command to the next.
type Family struct {
	router   *route.Router
	buffers  *buffer.Allocator
	counters *stats.Counters

	keys   [][]byte
	order  []int16 // the part of each key
	parts  []part
	partOf [store.IDSpace]int16 // by node id; left over from earlier commands unless parts agrees
	spare  []*merger
}

// part is one node's share of a command.
type part struct {
	conn  *backend.Conn
	keys  int
	frame buffer.Buffer
}

// New returns the family of one loop.
func New(router *route.Router, buffers *buffer.Allocator, counters *stats.Counters) *Family {
	return &Family{router: router, buffers: buffers, counters: counters}
}

// Trim drops the scratch space, which may be as long as the largest command.
func (f *Family) Trim() { *f = *New(f.router, f.buffers, f.counters) }

// Serve sends each node its keys: all parts or none.
func (f *Family) Serve(c *client.Client, cmd *client.Command) *hold.Reason {
	spec := cmd.Spec
	keys := cmd.Args[1 : len(cmd.Args)-spec.Trailing]
	if spec.Kind == command.SplitSet {
		if len(keys)%2 != 0 {
			return hold.WrongArity(spec.Name)
		}
		f.keys = f.keys[:0]
		for i := 0; i < len(keys); i += 2 {
			f.keys = append(f.keys, keys[i])
		}
		keys = f.keys
	}
	conns, h := f.router.Each(c, keys, spec)
	if h != nil {
		return h
	}
	f.assign(conns)
	if len(f.parts) == 1 && f.parts[0].keys == len(keys) {
		return route.Send(c, cmd, f.parts[0].conn)
	}
	for _, p := range f.parts {
		if h := p.conn.Usable(); h != nil {
			return h
		}
	}
	f.encode(cmd)
	m := f.newMerger(spec.Kind, c.Protocol)
	m.join.Begin(c.ExpectValues(cmd.Values), m)
	for i := range f.parts {
		p := &f.parts[i]
		p.conn.Match(c.Protocol, c.NoTouch)
		p.conn.Send(p.frame.Bytes(), backend.Recipient{Slot: m.join.AddPart()})
		f.buffers.Release(&p.frame)
	}
	f.counters.Fragments += int64(len(f.parts))
	m.join.End()
	return nil
}

// assign gives each key to the part for its node.
func (f *Family) assign(conns []*backend.Conn) {
	f.order = f.order[:0]
	f.parts = f.parts[:0]
	for _, conn := range conns {
		if conn == nil {
			f.order = append(f.order, absent)
			continue
		}
		at := &f.partOf[conn.Node().ID%store.IDSpace]
		if int(*at) >= len(f.parts) || f.parts[*at].conn != conn {
			*at = int16(len(f.parts))
			f.parts = append(f.parts, part{conn: conn})
		}
		f.parts[*at].keys++
		f.order = append(f.order, *at)
	}
}

// encode writes each part's frame: the command's name, the part's keys with their values, and whatever follows the keys.
func (f *Family) encode(cmd *client.Command) {
	spec, stride := cmd.Spec, 1
	if spec.Kind == command.SplitSet {
		stride = 2
	}
	for i := range f.parts {
		p := &f.parts[i]
		f.buffers.Reserve(&p.frame, 64)
		p.frame.Append(func(dst []byte) []byte {
			return resp.AppendBulk(resp.AppendArray(dst, 1+stride*p.keys+spec.Trailing), spec.Name)
		})
	}
	args := cmd.Args[1:]
	for _, at := range f.order {
		if at != absent {
			f.appendArgs(&f.parts[at].frame, args[:stride])
		}
		args = args[stride:]
	}
	for i := range f.parts {
		f.appendArgs(&f.parts[i].frame, args)
	}
}

func (f *Family) appendArgs(frame *buffer.Buffer, args [][]byte) {
	for _, arg := range args {
		f.buffers.Reserve(frame, len(arg)+16) // and its header
		frame.Append(func(dst []byte) []byte { return resp.AppendBulk(dst, arg) })
	}
}

// merger is a command whose parts are in flight.
type merger struct {
	family *Family
	join   reply.Join
	kind   command.Kind
	order  []int16 // the part of each key
	null   []byte
}

func (f *Family) newMerger(kind command.Kind, protocol resp.Protocol) (m *merger) {
	if last := len(f.spare) - 1; last >= 0 {
		m = f.spare[last]
		f.spare = f.spare[:last]
	} else {
		m = &merger{family: f}
	}
	m.kind = kind
	m.order = append(m.order[:0], f.order...)
	m.null = protocol.Null()
	return m
}

func (m *merger) Done() { m.family.spare = append(m.family.spare, m) }

func (m *merger) Merge(dst *buffer.Buffer, parts [][]byte) {
	size := len(m.order)*len(m.null) + 32 // and a header
	for _, part := range parts {
		size += len(part)
	}
	m.family.buffers.Reserve(dst, size)
	dst.Append(func(dst []byte) []byte { return m.appendReply(dst, parts) })
}

// appendReply appends the reply to the whole command. An error in any part is that reply.
func (m *merger) appendReply(dst []byte, parts [][]byte) []byte {
	var sum int64
	for i, part := range parts {
		if resp.IsError(part) {
			return append(dst, part...)
		}
		var n int64
		n, parts[i] = resp.Header(part)
		sum += n
	}
	switch m.kind {
	case command.SplitSet:
		return append(dst, resp.OK...)
	case command.SplitCount:
		return resp.AppendInt(dst, sum)
	}
	dst = resp.AppendArray(dst, len(m.order))
	for _, at := range m.order {
		value := m.null
		if at != absent {
			value, parts[at] = resp.Cut(parts[at])
		}
		dst = append(dst, value...)
	}
	return dst
}
