package proxy

import (
	"context"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// The nodes keep the pool's seal in function libraries. This file takes those out of what clients are told.

// filter rewrites a node's reply, which is not an error.
type filter func(reply []byte) []byte

func (f filter) apply(reply []byte) []byte {
	if isError(reply) {
		return reply
	}
	return f(reply)
}

// sealFilter returns the filter for a command's reply, or nil if it needs none.
func (l *loop) sealFilter(c *client, spec *command.Spec) (filter, *hold) {
	switch spec.Name {
	case "function|list":
		return listWithoutSeals, nil
	case "function|dump":
		return dumpWithoutSeals, nil
	case "function|stats":
		if c.hasAsked() && c.functions != nil {
			return c.functions.recount, nil
		}
		return nil, l.readLibraries(c)
	}
	return nil, nil
}

func (l *loop) readLibraries(c *client) *hold {
	known := &l.server.functions
	return l.askOnce(c, func(ctx context.Context, p *pool.Pool) func() *hold {
		set, err := known.read(ctx, p, "")
		if err != nil { // a node that is busy with a function lists none, and that is when its stats are wanted
			set = known.latest.Load()
		}
		return func() *hold {
			if set == nil {
				return refuse(errorText(err))
			}
			c.functions = set
			return nil
		}
	})
}

// askAnyNode forwards a command that every node answers alike.
func (l *loop) askAnyNode(c *client, spec *command.Spec) *hold {
	f, h := l.sealFilter(c, spec)
	if h != nil {
		return h
	}
	if f == nil {
		return l.forwardAnywhere(c)
	}
	b, h := l.home()
	if h != nil {
		return h
	}
	// The nodes take turns, so that FUNCTION STATS can show a function running on any.
	l.anyNode = (l.anyNode + 1) % len(l.view.Nodes)
	if next := l.backendOf(l.view.Nodes[l.anyNode].ID); next.open && next.node.Open() {
		b = next
	}
	if h := l.usable(b); h != nil {
		return h
	}
	l.speak(b, c.resp3)
	r := l.expect(c)
	l.charge(r, l.values)
	l.sendThen(b, l.cmd.Frame, func(reply []byte) { l.deliver(r, f.apply(reply)) })
	return nil
}

func listWithoutSeals(reply []byte) []byte {
	n, rest := resp.Header(reply)
	var kept []byte
	count := 0
	for range n {
		var entry []byte
		entry, rest = resp.Cut(rest)
		library, _ := resp.Decode(entry)
		if !pool.IsSealName(string(command.Field(library, "library_name").Text)) {
			kept = append(kept, entry...)
			count++
		}
	}
	return append(resp.AppendArray(nil, count), kept...)
}

func dumpWithoutSeals(reply []byte) []byte {
	dump, _ := resp.Decode(reply)
	payload, err := pool.WithoutSeals(dump.Text)
	if err != nil {
		return resp.AppendError(nil, errorText(err))
	}
	return resp.AppendBulk(nil, payload)
}

// recount gives a reply to FUNCTION STATS the counts of the set.
func (s *functionSet) recount(reply []byte) []byte {
	return editMap(reply, func(section string, engines []byte) []byte {
		if section != "engines" {
			return engines
		}
		return editMap(engines, s.recountEngine)
	})
}

func (s *functionSet) recountEngine(engine string, stats []byte) []byte {
	counts := map[string]int64{"libraries_count": 0, "functions_count": 0}
	for _, library := range s.libraries {
		if library.Engine == engine {
			counts["libraries_count"]++
			counts["functions_count"] += int64(len(library.Functions))
		}
	}
	return editMap(stats, func(name string, value []byte) []byte {
		if count, ok := counts[name]; ok {
			return resp.AppendInt(nil, count)
		}
		return value
	})
}

// editMap rewrites the values of a map, or of the array that stands for one in RESP2.
func editMap(reply []byte, edit func(key string, value []byte) []byte) []byte {
	n, rest := resp.Header(reply)
	edited := resp.AppendHeader(nil, reply[0], n)
	for len(rest) > 0 {
		var key, value []byte
		key, rest = resp.Cut(rest)
		value, rest = resp.Cut(rest)
		name, _ := resp.Decode(key)
		edited = append(edited, key...)
		edited = append(edited, edit(string(name.Text), value)...)
	}
	return edited
}
