package proxy

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

const maxClientName = 1024

// clientArity lists the subcommands of CLIENT that the proxy answers.
var clientArity = map[string]int{"setname": 2, "getname": 1, "id": 1, "setinfo": 3, "info": 1, "getredir": 1, "no-evict": 2}

func isPlainName(name []byte) bool {
	return len(name) <= maxClientName && !slices.ContainsFunc(name, func(b byte) bool { return b < '!' || b > '~' })
}

func (c *client) setName(name []byte) *hold {
	if !isPlainName(name) {
		return refuse("ERR Client names cannot contain spaces, newlines or special characters.")
	}
	c.name = string(name)
	return nil
}

func (l *loop) clientCommand(c *client, args [][]byte) ([]byte, *hold) {
	name := strings.ToLower(string(quote(args[0], maxCommandName)))
	switch arity, known := clientArity[name]; {
	case !known:
		return nil, unsupported("client|" + name)
	case len(args) != arity:
		return nil, wrongArity("client|" + name)
	}
	switch name {
	case "setname":
		return replyOK, c.setName(args[1])
	case "getname":
		if c.name == "" {
			return c.null(), nil
		}
		return resp.AppendBulk(nil, c.name), nil
	case "id":
		return resp.AppendInt(nil, c.id), nil
	case "info":
		return c.verbatim(l.describe(c)), nil
	case "getredir":
		return resp.AppendInt(nil, -1), nil
	case "setinfo":
		return replyOK, c.setInfo(args[1], args[2])
	}
	if !is(args[1], "on") && !is(args[1], "off") {
		return nil, holdForSyntax
	}
	return replyOK, nil // no client is ever evicted
}

func (c *client) setNoTouch(state []byte) *hold {
	if !is(state, "on") && !is(state, "off") {
		return holdForSyntax
	}
	c.noTouch = is(state, "on")
	return nil
}

// unknownClientCommand is the nodes' error for a subcommand of newer servers that none of them has.
func unknownClientCommand(word []byte) *hold {
	return refuse(fmt.Sprintf("ERR unknown subcommand '%s'. Try CLIENT HELP.", quote(word, maxCommandName)))
}

func (c *client) setInfo(attribute, value []byte) *hold {
	switch {
	case !is(attribute, "lib-name") && !is(attribute, "lib-ver"):
		return refuse(fmt.Sprintf("ERR Unrecognized option '%s'", quote(attribute, maxCommandName)))
	case !isPlainName(value):
		return refuse(fmt.Sprintf("ERR %s cannot contain spaces, newlines or special characters.", attribute))
	case is(attribute, "lib-name"):
		c.library = string(value)
	default:
		c.libraryVersion = string(value)
	}
	return nil
}

// describe returns a client's line of CLIENT LIST.
func (l *loop) describe(c *client) string {
	counts, flags, queued, last := map[form]int{}, "", -1, "NULL"
	if c.subscriber.any() {
		flags += "P"
		for t := range c.subscriber.topics {
			counts[t.form]++
		}
	}
	if c.multi != nil {
		flags, queued = flags+"x", c.multi.count
	}
	if c.blocked != nil {
		flags += "b"
	}
	if c.noTouch {
		flags += "T"
	}
	if c.lastCommand != nil {
		last = c.lastCommand.Name
	}
	return fmt.Sprintf("id=%d addr=%s laddr=%s fd=%d name=%s age=%d idle=%d flags=%s db=0 sub=%d psub=%d ssub=%d multi=%d "+
		"qbuf=%d qbuf-free=%d argv-mem=0 multi-mem=0 obl=%d oll=%d omem=%d tot-mem=%d events=r cmd=%s user=%s redir=-1 resp=%d lib-name=%s lib-ver=%s\n",
		c.id, c.addr, c.localAddr, c.fd, c.name, int((l.now - c.joined).Seconds()), int((l.now - c.heard).Seconds()), cmp.Or(flags, "N"),
		counts[channels], counts[patterns], counts[shardChannels], queued,
		c.in.len(), cap(c.in.b)-len(c.in.b), c.out.len(), c.inFlight, cap(c.out.b), cap(c.in.b)+cap(c.out.b),
		last, l.pool.Config.ForClients().User, 2+flag(c.resp3), c.library, c.libraryVersion)
}

// listClients is CLIENT LIST, for the clients of this proxy and pool.
func (l *loop) listClients(c *client, args [][]byte) *hold {
	wanted := func(*client) bool { return true }
	switch {
	case len(args) == 2 && is(args[0], "type"):
		kind := strings.ToLower(string(quote(args[1], maxCommandName)))
		if !slices.Contains([]string{"normal", "pubsub", "master", "replica", "slave"}, kind) {
			return refuse("ERR Unknown client type '" + kind + "'")
		}
		wanted = func(o *client) bool {
			return kind == "normal" && !o.subscriber.any() || kind == "pubsub" && o.subscriber.any()
		}
	case len(args) >= 2 && is(args[0], "id"):
		ids := map[int64]bool{}
		for _, arg := range args[1:] {
			id, ok := integer(arg)
			if !ok {
				return refuse("ERR Invalid client ID")
			}
			ids[id] = true
		}
		wanted = func(o *client) bool { return ids[o.id] }
	case len(args) > 0:
		return holdForSyntax
	}
	format := &client{resp3: c.resp3}
	return l.offload(c, func(context.Context, *pool.Pool) ([]byte, error) {
		var lines []string
		l.server.onEachLoop(func(other *loop) {
			for o := range other.clients {
				if wanted(o) {
					lines = append(lines, other.describe(o))
				}
			}
		})
		slices.SortFunc(lines, func(a, b string) int { // by id, which is of any length
			return cmp.Or(cmp.Compare(strings.IndexByte(a, ' '), strings.IndexByte(b, ' ')), cmp.Compare(a, b))
		})
		return format.verbatim(strings.Join(lines, "")), nil
	})
}
