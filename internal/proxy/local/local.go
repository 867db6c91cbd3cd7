// Package local answers the commands that concern only the connection or the proxy: PING, HELLO, AUTH, CLIENT, INFO
// and the like. It owns no state, and writes only the client's Session. It must not touch a key.
package local

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/proxy/route"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

var replyPong = []byte("+PONG\r\n")

// Server is what some commands need beyond their own client.
type Server interface {
	// EachClient runs f for all the server's clients, each on its own loop. It must be called off the loops.
	EachClient(f func(*client.Client))
	ClientCount() int64
}

// Family serves one loop.
type Family struct {
	backends *backend.Set
	router   *route.Router
	server   Server
	reset    func(*client.Client)
}

// New returns the family of one loop. reset ends whatever the other families keep for a client.
func New(backends *backend.Set, router *route.Router, server Server, reset func(*client.Client)) *Family {
	return &Family{backends, router, server, reset}
}

// Serve answers a command.
func (f *Family) Serve(c *client.Client, cmd *client.Command) *hold.Reason {
	spec, args := cmd.Spec, cmd.Args[1:]
	switch {
	case spec.Name == "config":
		if h := CheckConfig(args); h != nil {
			return h
		}
		return f.router.SendHome(c, cmd)
	case spec.Name == "client" && command.Is(args[0], "list"):
		return f.listClients(c, args[1:])
	case spec.Name == "ping" && len(args) < 2 && c.OnlySubscribes():
		c.Reply(resp.AppendCommand(nil, []byte("pong"), bytes.Join(args, nil)))
		return nil
	case spec.Name == "ping" && len(args) < 2:
		if err := f.backends.Pool().Outage(); err != nil { // health checks go by it
			return hold.ForDirectory(err)
		}
	case spec.IsOneOf("hello", "reset") && c.Replies.InFlight() > 0: // a message must not overtake the change of protocol
		return hold.ForReplies
	}
	reply, h := f.answer(c, spec.Name, args)
	if h == nil {
		c.Reply(reply)
	}
	return h
}

// AnswerQueued runs a command of a transaction, and returns its reply or its error. args lacks the command's name.
func (f *Family) AnswerQueued(c *client.Client, name string, args [][]byte) []byte {
	reply, h := f.answer(c, name, args)
	if h != nil {
		return resp.AppendError(nil, h.Error)
	}
	return reply
}

// answer has the commands that never wait. Its reply counts only if it has no refusal.
func (f *Family) answer(c *client.Client, name string, args [][]byte) ([]byte, *hold.Reason) {
	switch name {
	case "ping", "echo":
		if len(args) == 0 {
			return replyPong, nil
		} else if len(args) > 1 {
			return nil, hold.WrongArity(name)
		}
		return resp.AppendBulk(nil, args[0]), nil
	case "quit":
		c.Quit()
		return resp.OK, nil
	case "select":
		if db, ok := command.Integer(args[0]); !ok {
			return nil, hold.NotInteger
		} else if db != 0 {
			return nil, hold.NoDatabase
		}
		return resp.OK, nil
	case "auth":
		return resp.OK, auth(&c.Session, f.login(), args)
	case "hello":
		return hello(&c.Session, f.login(), f.redisVersion(), args)
	case "client":
		return f.clientCommand(c, args)
	case "client|no-touch":
		return resp.OK, setNoTouch(&c.Session, args[1])
	case "client|capa": // the proxy never redirects, whatever a client can do
		return resp.OK, nil
	case "info":
		return c.Protocol.Verbatim(f.info(c.Now(), args)), nil
	case "role":
		return []byte("*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n"), nil
	case "reset":
		f.reset(c)
		c.NoTouch = false
		c.Protocol = resp.RESP2
		c.Name = ""
		c.LoggedIn = f.login().Password == ""
		return []byte("+RESET\r\n"), nil
	}
	return nil, hold.Unsupported(name)
}

// sharedSettings are those that tools ask for, and that give away nothing of a node.
var sharedSettings = []string{"save", "appendonly", "maxmemory", "maxmemory-policy", "notify-keyspace-events"}

// CheckConfig refuses a CONFIG that may not be passed to a node. args lacks the command's name.
func CheckConfig(args [][]byte) *hold.Reason {
	if !command.Is(args[0], "get") {
		return hold.Unsupported(fmt.Sprintf("config|%s", quote(args[0])))
	}
	for _, arg := range args[1:] {
		if !slices.ContainsFunc(sharedSettings, func(name string) bool { return command.Is(arg, name) }) {
			return hold.Refuse(fmt.Sprintf("ERR ideaproxy answers CONFIG GET only for %v", sharedSettings))
		}
	}
	return nil
}

func quote(arg []byte) string { return string(command.Quote(arg, command.MaxQuoted)) }
