package local

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

const maxClientName = 1024

// clientArity lists the subcommands of CLIENT that the proxy answers at once, each with its number of words after CLIENT.
var clientArity = map[string]int{"setname": 2, "getname": 1, "id": 1, "setinfo": 3, "info": 1, "getredir": 1, "no-evict": 2}

func (f *Family) clientCommand(c *client.Client, args [][]byte) ([]byte, *hold.Reason) {
	name := strings.ToLower(quote(args[0]))
	switch arity, known := clientArity[name]; {
	case !known:
		return nil, hold.Unsupported("client|" + name)
	case len(args) != arity:
		return nil, hold.WrongArity("client|" + name)
	}
	switch name {
	case "setname":
		return resp.OK, setName(&c.Session, args[1])
	case "getname":
		if c.Name == "" {
			return c.Protocol.Null(), nil
		}
		return resp.AppendBulk(nil, c.Name), nil
	case "id":
		return resp.AppendInt(nil, c.ID), nil
	case "info":
		return c.Protocol.Verbatim(describe(c, f.login().User)), nil
	case "getredir":
		return resp.AppendInt(nil, -1), nil
	case "setinfo":
		return resp.OK, setInfo(&c.Session, args[1], args[2])
	}
	return resp.OK, checkSwitch(args[1]) // NO-EVICT: no client is ever evicted
}

func isPlainName(name []byte) bool {
	return len(name) <= maxClientName && !slices.ContainsFunc(name, func(b byte) bool { return b < '!' || b > '~' })
}

func checkSwitch(state []byte) *hold.Reason {
	if !command.Is(state, "on") && !command.Is(state, "off") {
		return hold.Syntax
	}
	return nil
}

func setName(s *client.Session, name []byte) *hold.Reason {
	if !isPlainName(name) {
		return hold.Refuse("ERR Client names cannot contain spaces, newlines or special characters.")
	}
	s.Name = string(name)
	return nil
}

func setNoTouch(s *client.Session, state []byte) *hold.Reason {
	if h := checkSwitch(state); h != nil {
		return h
	}
	s.NoTouch = command.Is(state, "on")
	return nil
}

func setInfo(s *client.Session, attribute, value []byte) *hold.Reason {
	switch {
	case !command.Is(attribute, "lib-name") && !command.Is(attribute, "lib-ver"):
		return hold.Refuse("ERR Unrecognized option '" + quote(attribute) + "'")
	case !isPlainName(value):
		return hold.Refuse(fmt.Sprintf("ERR %s cannot contain spaces, newlines or special characters.", attribute))
	case command.Is(attribute, "lib-name"):
		s.Library = string(value)
	default:
		s.LibraryVersion = string(value)
	}
	return nil
}

// describe returns a client's line of CLIENT LIST.
func describe(c *client.Client, user string) string {
	flags, queued, last := "", int32(-1), "NULL"
	if c.Subscribed() {
		flags += "P"
	}
	if c.InMulti {
		flags += "x"
		queued = c.MultiCount
	}
	if c.Blocked {
		flags += "b"
	}
	if c.NoTouch {
		flags += "T"
	}
	if c.LastCommand != nil {
		last = c.LastCommand.Name
	}
	conn := c.Connection()
	return fmt.Sprintf("id=%d addr=%s laddr=%s fd=%d name=%s age=%d idle=%d flags=%s db=0 sub=%d psub=%d ssub=%d multi=%d "+
		"qbuf=%d qbuf-free=%d argv-mem=0 multi-mem=0 obl=%d oll=%d omem=%d tot-mem=%d events=r cmd=%s user=%s redir=-1 resp=%d lib-name=%s lib-ver=%s\n",
		c.ID, c.Addr, c.LocalAddr, conn.FD, c.Name, int(conn.Age.Seconds()), int(conn.Idle.Seconds()), cmp.Or(flags, "N"),
		c.Channels, c.Patterns, c.ShardChannels, queued,
		conn.Input, conn.InputSize-conn.Input, conn.Output, c.Replies.InFlight(), conn.OutputSize, conn.InputSize+conn.OutputSize,
		last, user, c.Protocol.Version(), c.Library, c.LibraryVersion)
}

// listClients is CLIENT LIST, for the clients of this proxy and pool.
func (f *Family) listClients(c *client.Client, args [][]byte) *hold.Reason {
	wanted, h := parseListFilter(args)
	if h != nil {
		return h
	}
	protocol := c.Protocol
	return c.Offload(func(_ context.Context, p *pool.Pool) ([]byte, error) {
		lines := map[int64]string{}
		f.server.EachClient(func(other *client.Client) {
			if wanted(&other.Session) {
				lines[other.ID] = describe(other, p.Config.ForClients().User)
			}
		})
		var text strings.Builder
		for _, id := range slices.Sorted(maps.Keys(lines)) {
			text.WriteString(lines[id])
		}
		return protocol.Verbatim(text.String()), nil
	})
}

func parseListFilter(args [][]byte) (wanted func(*client.Session) bool, h *hold.Reason) {
	switch {
	case len(args) == 0:
		return func(*client.Session) bool { return true }, nil
	case len(args) == 2 && command.Is(args[0], "type"):
		kind := strings.ToLower(quote(args[1]))
		if !slices.Contains([]string{"normal", "pubsub", "master", "replica", "slave"}, kind) {
			return nil, hold.Refuse("ERR Unknown client type '" + kind + "'")
		}
		return func(s *client.Session) bool {
			return kind == "normal" && !s.Subscribed() || kind == "pubsub" && s.Subscribed()
		}, nil
	case len(args) >= 2 && command.Is(args[0], "id"):
		ids := map[int64]bool{}
		for _, arg := range args[1:] {
			id, ok := command.Integer(arg)
			if !ok {
				return nil, hold.Refuse("ERR Invalid client ID")
			}
			ids[id] = true
		}
		return func(s *client.Session) bool { return ids[s.ID] }, nil
	}
	return nil, hold.Syntax
}
