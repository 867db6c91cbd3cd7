package proxy

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"slices"
	"strconv"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

var (
	replyOK   = []byte("+OK\r\n")
	replyPong = []byte("+PONG\r\n")
	replyNull = []byte("$-1\r\n")
)

var (
	holdForSyntax  = refuse("ERR syntax error")
	holdForInteger = refuse("ERR value is not an integer or out of range")
)

const maxClientName = 1024

// local answers the commands that concern only the connection.
func (l *loop) local(c *client, spec *command.Spec) *hold {
	args := l.cmd.Args[1:]
	if spec.Name == "config" {
		return l.config(c, args)
	}
	reply, h := l.answer(c, spec.Name, args)
	if h == nil {
		l.reply(c, reply)
	}
	return h
}

func (l *loop) answer(c *client, name string, args [][]byte) ([]byte, *hold) {
	switch name {
	case "ping", "echo":
		if len(args) == 0 {
			return replyPong, nil
		} else if len(args) > 1 {
			return nil, wrongArity(name)
		}
		return resp.AppendBulk(nil, args[0]), nil
	case "quit":
		c.quit = true
		return replyOK, nil
	case "select":
		if db, ok := integer(args[0]); !ok {
			return nil, holdForInteger
		} else if db != 0 {
			return nil, refuse("ERR DB index is out of range")
		}
		return replyOK, nil
	case "auth":
		return replyOK, l.auth(c, args)
	case "hello":
		return l.hello(c, args)
	case "client":
		return l.client(c, args)
	case "info":
		return resp.AppendBulk(nil, l.info(args)), nil
	}
	return nil, unsupported(name)
}

// integer parses as strictly as Redis does.
func integer(arg []byte) (int64, bool) {
	if len(arg) > 20 {
		return 0, false
	}
	n, err := strconv.ParseInt(string(arg), 10, 64)
	return n, err == nil && strconv.FormatInt(n, 10) == string(arg)
}

func (l *loop) auth(c *client, args [][]byte) *hold {
	password := l.pool.Config.RedisAuth
	switch {
	case len(args) > 2:
		return holdForSyntax
	case len(args) == 1 && password == "":
		return refuse("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
	}
	given, wanted := sha256.Sum256(args[len(args)-1]), sha256.Sum256([]byte(password))
	if len(args) == 2 && string(args[0]) != "default" || password != "" && subtle.ConstantTimeCompare(given[:], wanted[:]) == 0 {
		return refuse("WRONGPASS invalid username-password pair or user is disabled.")
	}
	c.authed = true
	return nil
}

func (l *loop) hello(c *client, args [][]byte) ([]byte, *hold) {
	if len(args) > 0 {
		if version, ok := integer(args[0]); !ok {
			return nil, refuse("ERR Protocol version is not an integer or out of range")
		} else if version != 2 {
			return nil, refuse("NOPROTO unsupported protocol version")
		}
		args = args[1:]
	}
	for len(args) > 0 {
		var h *hold
		switch {
		case is(args[0], "auth") && len(args) >= 3:
			h, args = l.auth(c, args[1:3]), args[3:]
		case is(args[0], "setname") && len(args) >= 2:
			h, args = c.setName(args[1]), args[2:]
		default:
			h = refuse(fmt.Sprintf("ERR Syntax error in HELLO option '%s'", quote(args[0], 128)))
		}
		if h != nil {
			return nil, h
		}
	}
	if !c.authed {
		return nil, refuse("NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time")
	}
	text := func(dst []byte, words ...string) []byte {
		for _, word := range words {
			dst = resp.AppendBulk(dst, word)
		}
		return dst
	}
	reply := text(resp.AppendArray(nil, 14), "server", "redis", "version", l.redisVersion(), "proto")
	reply = resp.AppendInt(text(resp.AppendInt(reply, 2), "id"), c.id)
	return resp.AppendArray(text(reply, "mode", "standalone", "role", "master", "modules"), 0), nil
}

func printable(name []byte) bool {
	return len(name) <= maxClientName && !slices.ContainsFunc(name, func(b byte) bool { return b < '!' || b > '~' })
}

func (c *client) setName(name []byte) *hold {
	if !printable(name) {
		return refuse("ERR Client names cannot contain spaces, newlines or special characters.")
	}
	c.name = string(name)
	return nil
}

func (l *loop) client(c *client, args [][]byte) ([]byte, *hold) {
	switch {
	case is(args[0], "setname") && len(args) == 2:
		return replyOK, c.setName(args[1])
	case is(args[0], "getname") && len(args) == 1 && c.name == "":
		return replyNull, nil
	case is(args[0], "getname") && len(args) == 1:
		return resp.AppendBulk(nil, c.name), nil
	case is(args[0], "id") && len(args) == 1:
		return resp.AppendInt(nil, c.id), nil
	case is(args[0], "setinfo") && len(args) == 3:
		return replyOK, nil
	}
	return nil, unsupported(fmt.Sprintf("client|%s", quote(args[0], 128)))
}

// sharedSettings are those that tools ask for, and that give away nothing of a node.
var sharedSettings = []string{"save", "appendonly", "maxmemory", "maxmemory-policy", "notify-keyspace-events"}

func (l *loop) config(c *client, args [][]byte) *hold {
	if !is(args[0], "get") {
		return unsupported(fmt.Sprintf("config|%s", quote(args[0], 128)))
	}
	for _, arg := range args[1:] {
		if !slices.ContainsFunc(sharedSettings, func(name string) bool { return is(arg, name) }) {
			return refuse(fmt.Sprintf("ERR ideaproxy answers CONFIG GET only for %v", sharedSettings))
		}
	}
	return l.forwardAnywhere(c)
}
