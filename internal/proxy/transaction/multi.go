package transaction

import (
	"bytes"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/proxy/local"
	"github.com/ideaproxy/ideaproxy/internal/proxy/script"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

var (
	frameMulti = resp.AppendCommand(nil, "MULTI")
	frameExec  = resp.AppendCommand(nil, "EXEC")
	framePing  = resp.AppendCommand(nil, "PING")
)

// multi is a transaction being queued. It is written whole at EXEC, so it can share a connection with other clients.
type multi struct {
	frames    []byte
	count     int
	values    int // that it asks for
	kept      int // bytes
	keys      [][]byte
	locals    map[int]queued        // by position; a PING keeps each one's place
	filters   map[int]script.Filter // of replies, by position
	aborted   bool
	publishes bool
}

// queued is a command that the proxy answers itself, once the rest has run.
type queued struct {
	name string
	args [][]byte
}

func newMulti() *multi { return &multi{frames: slices.Clone(frameMulti)} }

// add queues a command, whose reply is to go through filter unless that is nil. It returns the bytes that it keeps for it.
func (m *multi) add(cmd *client.Command, filter script.Filter) (kept int, h *hold.Reason) {
	spec, frame := cmd.Spec, cmd.Frame
	switch {
	case len(m.frames)+len(frame) > resp.MaxRequest:
		return 0, hold.Refuse("ERR the transaction is over 1 GiB")
	case spec.Kind == command.Unsupported:
		return 0, hold.Unsupported(spec.Name)
	case spec.Kind == command.WholePool, spec.Kind == command.Subscribe, spec.Name == "hello", spec.Name == "client" && command.Is(cmd.Args[1], "list"):
		return 0, hold.Refuse("ERR '" + spec.Name + "' cannot be part of a transaction, which runs on one node")
	case spec.Name == "config":
		if h := local.CheckConfig(cmd.Args[1:]); h != nil {
			return 0, h
		}
	case spec.Kind == command.Local && !spec.IsOneOf("ping", "echo"):
		if m.locals == nil {
			m.locals = map[int]queued{}
		}
		m.locals[m.count] = queued{spec.Name, appendCopies(nil, cmd.Args[1:])}
		frame = framePing
	case filter != nil:
		if m.filters == nil {
			m.filters = map[int]script.Filter{}
		}
		m.filters[m.count] = filter
	}
	keys := cmd.Keys()
	kept = client.KeptSize(cmd.Frame) + client.KeptSize(keys...)
	m.frames = append(m.frames, frame...)
	m.keys = appendCopies(m.keys, keys)
	m.count++
	m.values += cmd.Values
	m.kept += kept
	m.publishes = m.publishes || spec.Kind == command.Publish
	return kept, nil
}

func appendCopies(dst, args [][]byte) [][]byte {
	for _, arg := range args {
		dst = append(dst, bytes.Clone(arg))
	}
	return dst
}

// complete puts the local commands' answers into EXEC's reply, and filters the others, if the transaction ran.
func (m *multi) complete(reply []byte, answer func(queued) []byte) []byte {
	n, rest := resp.Header(reply)
	if reply[0] != '*' || n != int64(m.count) {
		return reply
	}
	out := resp.AppendArray(nil, m.count)
	for i := range m.count {
		var element []byte
		element, rest = resp.Cut(rest)
		if q, ok := m.locals[i]; ok {
			element = answer(q)
		}
		if filter := m.filters[i]; filter != nil {
			element = filter.Apply(element)
		}
		out = append(out, element...)
	}
	return out
}
