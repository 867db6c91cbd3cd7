package proxy

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

var holdForAuth = refuse("NOAUTH Authentication required.")

// dispatch answers or sends l.cmd, or else says why it cannot, having done nothing.
func (l *loop) dispatch(c *client) *hold {
	args := l.cmd.Args
	if c.command = nil; len(args) == 0 {
		return nil
	}
	spec := l.vocabulary.lookup(args)
	c.command = spec
	if spec == nil {
		return l.learn(c)
	}
	if spec.Kind != command.Keyed || !spec.ArityOK(len(args)) {
		if h := l.reconsider(c, spec); h != nil {
			return h
		}
	}
	l.noTouch = c.noTouch
	switch {
	case !spec.ArityOK(len(args)):
		return wrongArity(spec.Name)
	case spec.Kind == command.Local && spec.MayBeNewer(args):
		return unknownClientCommand(args[1])
	case !c.authed && !oneOf(spec, "auth", "hello", "quit", "reset"):
		return holdForAuth
	case c.subscriber != nil && !c.resp3 && c.subscriber.any() && spec.Kind != command.Subscribe && !oneOf(spec, "ping", "quit", "reset"):
		return refuse("ERR Can't execute '" + spec.Name + "': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context")
	case c.multi != nil && !oneOf(spec, "multi", "exec", "discard", "watch", "quit", "reset"):
		return l.enqueue(c, spec)
	}
	c.lastCommand, l.values = spec, spec.Values(args)
	switch spec.Kind {
	case command.Keyed, command.Script:
		return l.forward(c, spec)
	case command.SplitGet, command.SplitSet, command.SplitCount:
		return l.scatter(c, spec)
	case command.Local:
		return l.local(c, spec)
	case command.AnyNode:
		return l.askAnyNode(c, spec)
	case command.WholePool:
		return l.wholePool(c, spec)
	case command.Transaction:
		return l.transact(c, spec)
	case command.Subscribe:
		return l.subscribe(c, spec)
	case command.Publish:
		return l.forwardHome(c)
	}
	return unsupported(spec.Name)
}

func oneOf(spec *command.Spec, names ...string) bool { return slices.Contains(names, spec.Name) }

// forward sends a command whole to the node of its keys.
func (l *loop) forward(c *client, spec *command.Spec) *hold {
	if h := l.prepare(c, spec); h != nil {
		return h
	}
	if l.keys = spec.AppendKeys(l.keys[:0], l.cmd.Args); len(l.keys) == 0 {
		return l.forwardHome(c) // a script, or a command so malformed that any node refuses it
	}
	if spec.Timeout(l.cmd.Args) > 0 {
		return l.block(c, spec)
	}
	b, h := l.route(c, spec.Creates, nil)
	switch {
	case h != nil:
		return h
	case b != nil:
		return l.forwardTo(c, b)
	case spec.Name == "get":
		l.reply(c, c.null())
		return nil
	}
	return l.forwardAnywhere(c) // every clean node lacks the key, and words the reply to that
}

// prepare refuses or rewrites the forms that would reach beyond a command's keys.
func (l *loop) prepare(c *client, spec *command.Spec) *hold {
	if spec.Kind == command.Script {
		return l.prepareScript(c, spec)
	}
	switch spec.Name {
	case "copy": // the pool's database 0 may be another on the nodes
		args, ok := command.WithoutDB(l.cmd.Args)
		if !ok {
			return holdForDatabase
		}
		l.rewrite(args)
	case "sort", "sort_ro":
		sorted, _ := l.pool.Naming.Unit(l.cmd.Args[1])
		for _, prefix := range command.SortPrefixes(l.cmd.Args) {
			if u, _ := l.pool.Naming.Unit(prefix); u != sorted || !l.pool.Naming.Fixes(prefix) {
				return refuse("CROSSSLOT a BY or GET pattern must have the sorted key's hash tag or pin prefix before its '*'")
			}
		}
	}
	return nil
}

func (l *loop) rewrite(args [][]byte) {
	l.cmd.Args, l.cmd.Frame = args, resp.AppendCommand(nil, args...)
}

func is(arg []byte, word string) bool { return bytes.EqualFold(arg, []byte(word)) }

// quote cuts a user's text as Redis does in its errors.
func quote(arg []byte, limit int) []byte {
	arg, _, _ = bytes.Cut(arg[:min(len(arg), limit)], []byte{0})
	return arg
}

func unknownCommand(args [][]byte) *hold {
	var shown []byte
	for _, arg := range args[1:] {
		if len(shown) >= 128 {
			break
		}
		shown = fmt.Appendf(shown, "'%s' ", quote(arg, 128-len(shown)))
	}
	return refuse(fmt.Sprintf("ERR unknown command '%s', with args beginning with: %s", quote(args[0], 128), shown))
}

func wrongArity(name string) *hold {
	return refuse("ERR wrong number of arguments for '" + name + "' command")
}

func unsupported(name string) *hold {
	return refuse("ERR ideaproxy does not support the '" + name + "' command")
}
