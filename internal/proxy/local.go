package proxy

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"slices"
	"strconv"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

var (
	replyOK    = []byte("+OK\r\n")
	replyPong  = []byte("+PONG\r\n")
	replyNull  = []byte("$-1\r\n")
	replyNull3 = []byte("_\r\n")
)

var (
	holdForDatabase = refuse("ERR DB index is out of range")
	holdForSyntax   = refuse("ERR syntax error")
	holdForInteger  = refuse("ERR value is not an integer or out of range")
)

func (c *client) null() []byte {
	if c.resp3 {
		return replyNull3
	}
	return replyNull
}

func (c *client) nullArray() []byte {
	if c.resp3 {
		return replyNull3
	}
	return []byte("*-1\r\n")
}

func (c *client) verbatim(text string) []byte {
	if !c.resp3 {
		return resp.AppendBulk(nil, text)
	}
	reply := resp.AppendBulk(nil, "txt:"+text)
	reply[0] = '='
	return reply
}

// local answers the commands that concern only the connection.
func (l *loop) local(c *client, spec *command.Spec) *hold {
	args := l.cmd.Args[1:]
	switch {
	case spec.Name == "config":
		if h := checkConfig(args); h != nil {
			return h
		}
		return l.forwardHome(c)
	case spec.Name == "client" && is(args[0], "list"):
		return l.listClients(c, args[1:])
	case spec.Name == "ping" && len(args) < 2 && !c.resp3 && c.subscriber.any():
		l.reply(c, resp.AppendCommand(nil, []byte("pong"), bytes.Join(args, nil)))
		return nil
	case oneOf(spec, "hello", "reset") && c.head != nil: // a message must not overtake the change of protocol
		return holdForWake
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
			return nil, holdForDatabase
		}
		return replyOK, nil
	case "auth":
		return replyOK, l.auth(c, args)
	case "hello":
		return l.hello(c, args)
	case "client":
		return l.clientCommand(c, args)
	case "client|no-touch":
		return replyOK, c.setNoTouch(args[1])
	case "client|capa": // the proxy never redirects, whatever a client can do
		return replyOK, nil
	case "info":
		return c.verbatim(string(l.info(args))), nil
	case "role":
		return []byte("*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n"), nil
	case "reset":
		l.discard(c)
		l.unsubscribeAll(c)
		c.noTouch = false
		c.resp3, c.name, c.authed = false, "", l.pool.Config.ForClients().Password == ""
		return []byte("+RESET\r\n"), nil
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
	login := l.pool.Config.ForClients()
	switch {
	case len(args) > 2:
		return holdForSyntax
	case len(args) == 1 && login.Password == "":
		return refuse("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
	}
	user := []byte("default")
	if len(args) == 2 {
		user = args[0]
	}
	rightUser, rightPassword := sameSecret(user, login.User), sameSecret(args[len(args)-1], login.Password)
	if !rightUser || !rightPassword && login.Password != "" {
		return refuse("WRONGPASS invalid username-password pair or user is disabled.")
	}
	c.authed = true
	return nil
}

// sameSecret compares digests, so that its time tells nothing of how much was right, or of the length.
func sameSecret(given []byte, secret string) bool {
	a, b := sha256.Sum256(given), sha256.Sum256([]byte(secret))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}

func (l *loop) hello(c *client, args [][]byte) ([]byte, *hold) {
	version := 2 + flag(c.resp3)
	if len(args) > 0 {
		var ok bool
		if version, ok = integer(args[0]); !ok {
			return nil, refuse("ERR Protocol version is not an integer or out of range")
		} else if version != 2 && version != 3 {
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
	reply := resp.AppendArray(nil, 14)
	if c.resp3 = version == 3; c.resp3 {
		reply = resp.AppendHeader(nil, '%', 7)
	}
	reply = text(reply, "server", "redis", "version", l.redisVersion(), "proto")
	reply = resp.AppendInt(text(resp.AppendInt(reply, version), "id"), c.id)
	return resp.AppendArray(text(reply, "mode", "standalone", "role", "master", "modules"), 0), nil
}

// sharedSettings are those that tools ask for, and that give away nothing of a node.
var sharedSettings = []string{"save", "appendonly", "maxmemory", "maxmemory-policy", "notify-keyspace-events"}

func checkConfig(args [][]byte) *hold {
	if !is(args[0], "get") {
		return unsupported(fmt.Sprintf("config|%s", quote(args[0], 128)))
	}
	for _, arg := range args[1:] {
		if !slices.ContainsFunc(sharedSettings, func(name string) bool { return is(arg, name) }) {
			return refuse(fmt.Sprintf("ERR ideaproxy answers CONFIG GET only for %v", sharedSettings))
		}
	}
	return nil
}
