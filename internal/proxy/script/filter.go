package script

import (
	"context"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// The nodes keep the pool's seal in function libraries. This file takes those out of what clients are told.

// Filter rewrites a node's reply.
type Filter func(reply []byte) []byte

// Apply leaves an error as it is.
func (f Filter) Apply(reply []byte) []byte {
	if resp.IsError(reply) {
		return reply
	}
	return f(reply)
}

// FilterFor returns the filter for a command's reply, or nil if it needs none.
func (f *Family) FilterFor(c *client.Client, spec *command.Spec) (Filter, *hold.Reason) {
	switch spec.Name {
	case "function|list":
		return listWithoutSeals, nil
	case "function|dump":
		return dumpWithoutSeals, nil
	case "function|stats":
		if set := f.readFor[c]; set != nil {
			return set.recount, nil
		}
		return nil, c.Await(func(ctx context.Context, p *pool.Pool) client.Outcome {
			set, err := f.cache.functions.read(ctx, p, "")
			if err != nil { // a node that is busy with a function lists none, and that is when its stats are wanted
				set = f.cache.functions.latest.Load()
			}
			return f.goBy(c, set, err)
		})
	}
	return nil, nil
}

func listWithoutSeals(reply []byte) []byte {
	n, rest := resp.Header(reply)
	var kept []byte
	count := 0
	for range n {
		var entry []byte
		entry, rest = resp.Cut(rest)
		library, _ := resp.Decode(entry)
		if !node.IsSealName(string(library.Field("library_name").Text)) {
			kept = append(kept, entry...)
			count++
		}
	}
	return append(resp.AppendArray(nil, count), kept...)
}

func dumpWithoutSeals(reply []byte) []byte {
	dump, _ := resp.Decode(reply)
	payload, err := withoutSeals(dump.Text)
	if err != nil {
		return resp.AppendError(nil, hold.Message(err))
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
