// Package forward serves the commands that go whole to one node, which is nearly all of them.
// It owns no state, and must not look at a reply, except to hide the pool's seal.
package forward

import (
	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/blocking"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/proxy/route"
	"github.com/ideaproxy/ideaproxy/internal/proxy/script"
	"github.com/ideaproxy/ideaproxy/store"
)

// Family serves one loop.
type Family struct {
	backends *backend.Set
	router   *route.Router
	scripts  *script.Family
	blocking *blocking.Family
}

// New returns the family of one loop.
func New(backends *backend.Set, router *route.Router, scripts *script.Family, blocking *blocking.Family) *Family {
	return &Family{backends, router, scripts, blocking}
}

// Serve sends a command to the node of its keys.
func (f *Family) Serve(c *client.Client, cmd *client.Command) *hold.Reason {
	if h := f.Prepare(c, cmd); h != nil {
		return h
	}
	spec, keys := cmd.Spec, cmd.Keys()
	switch {
	case len(keys) == 0: // a script, or a command so malformed that any node refuses it
		return f.router.SendHome(c, cmd)
	case spec.Timeout(cmd.Args) > 0:
		return f.blocking.Serve(c, cmd)
	case spec.Kind == command.Script:
		f.backends.Pool().NoteScriptKeys(keys)
	}
	conn, h := f.router.NodeFor(c, keys, spec)
	switch {
	case h != nil:
		return h
	case conn != nil:
		return route.Send(c, cmd, conn)
	case spec.Name == "get":
		c.Reply(c.Protocol.Null())
		return nil
	}
	return f.ServeAnywhere(c, cmd) // every clean node lacks the key, and words the reply to that
}

// ServeAnywhere sends a command that every node answers alike.
func (f *Family) ServeAnywhere(c *client.Client, cmd *client.Command) *hold.Reason {
	filter, h := f.scripts.FilterFor(c, cmd.Spec)
	if h != nil {
		return h
	}
	conn, h := f.router.Any()
	if h != nil {
		return h
	}
	if filter == nil {
		return route.Send(c, cmd, conn)
	}
	if h := conn.Usable(); h != nil {
		return h
	}
	conn.Match(c.Protocol, c.NoTouch)
	slot := c.ExpectValues(cmd.Values)
	conn.Send(cmd.Frame, backend.Recipient{Func: func(reply []byte) { slot.Fill(filter.Apply(reply)) }})
	return nil
}

// Prepare refuses or rewrites the forms that would reach beyond a command's keys.
func (f *Family) Prepare(c *client.Client, cmd *client.Command) *hold.Reason {
	if cmd.Spec.Kind == command.Script {
		return f.scripts.Prepare(c, cmd)
	}
	switch cmd.Spec.Name {
	case "copy": // the pool's database 0 may be another on the nodes
		args, ok := command.WithoutDB(cmd.Args)
		if !ok {
			return hold.NoDatabase
		}
		cmd.Rewrite(args)
	case "sort", "sort_ro":
		return checkSortPatterns(f.backends.Pool().Names, cmd.Args)
	}
	return nil
}

func checkSortPatterns(naming store.Naming, args [][]byte) *hold.Reason {
	sorted, _ := naming.Unit(args[1])
	for _, prefix := range command.SortPrefixes(args) {
		if u, _ := naming.Unit(prefix); u != sorted || !naming.Fixes(prefix) {
			return hold.Refuse("CROSSSLOT a BY or GET pattern must have the sorted key's hash tag or pin prefix before its '*'")
		}
	}
	return nil
}
