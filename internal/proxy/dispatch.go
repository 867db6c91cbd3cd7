package proxy

import (
	"bytes"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/store"
)

var (
	holdForAuth      = refuse("NOAUTH Authentication required.")
	holdForCrossSlot = refuse("CROSSSLOT the keys of this command must share a hash tag")
	holdForAnyNode   = &hold{untilPatience, "ERR no node is available; see `ideaproxy status`"}
)

// dispatch answers or sends l.cmd, or else says why it cannot, having done nothing.
func (l *loop) dispatch(c *client) *hold {
	args := l.cmd.Args
	if len(args) == 0 {
		return nil
	}
	spec := command.Lookup(args)
	switch {
	case spec == nil && isHTTP(args[0]):
		c.quit = true // a web page can make a browser send commands in the body of a request
		return nil
	case spec == nil:
		return unknownCommand(args)
	case !spec.ArityOK(len(args)):
		return wrongArity(spec.Name)
	case !c.authed && spec.Name != "auth" && spec.Name != "hello" && spec.Name != "quit":
		return holdForAuth
	}
	switch spec.Kind {
	case command.Keyed:
		return l.forward(c, spec)
	case command.SplitGet, command.SplitSet, command.SplitCount:
		return l.scatter(c, spec)
	case command.Local:
		return l.local(c, spec)
	case command.AnyNode:
		return l.forwardAnywhere(c)
	}
	return unsupported(spec.Name)
}

// forward sends a command whole to the node of its keys.
func (l *loop) forward(c *client, spec *command.Spec) *hold {
	if reason := spec.Refusal(l.cmd.Args); reason != "" {
		return refuse("ERR " + reason)
	}
	if l.keys = spec.AppendKeys(l.keys[:0], l.cmd.Args); len(l.keys) == 0 {
		return l.forwardAnywhere(c)
	}
	u, _ := l.pool.Naming.Unit(l.keys[0])
	for _, key := range l.keys[1:] {
		if other, _ := l.pool.Naming.Unit(key); other != u {
			return holdForCrossSlot
		}
	}
	b, h := l.locate(c, l.keys[0], u)
	switch {
	case h != nil:
		return h
	case b != nil:
		return l.forwardTo(c, b)
	case spec.Creates:
		return holdForOpen
	case spec.Name == "get":
		l.reply(c, replyNull)
		return nil
	}
	return l.forwardAnywhere(c) // every clean node lacks the key, and words the reply to that
}

func (l *loop) forwardTo(c *client, b *backend) *hold {
	h := l.usable(b)
	if h == nil {
		l.send(b, l.expect(c), l.cmd.Frame)
	}
	return h
}

func (l *loop) forwardAnywhere(c *client) *hold {
	b, h := l.anyBackend()
	if h != nil {
		return h
	}
	return l.forwardTo(c, b)
}

// anyBackend takes the clean nodes in turn, and a draining one only if it must.
func (l *loop) anyBackend() (*backend, *hold) {
	var fallback *backend
	nodes := l.view.Nodes
	for range nodes {
		l.anyNode = (l.anyNode + 1) % len(nodes)
		n := nodes[l.anyNode]
		b := l.slots[n.ID%store.IDSpace]
		if n.Open() && b.open {
			return b, nil
		}
		if n.Clean() {
			fallback = b
		}
	}
	switch {
	case fallback != nil:
		return fallback, nil
	case !l.view.Ready:
		return nil, directoryHold(l.pool.Problem())
	}
	return nil, holdForAnyNode
}

func isHTTP(name []byte) bool { return is(name, "post") || is(name, "host:") }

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
