package split

import (
	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
	"github.com/ideaproxy/ideaproxy/internal/proxy/reply"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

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
