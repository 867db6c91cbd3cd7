// Package script serves Lua scripts and functions. It owns what the proxy has read of their source, which says
// what keys each will use, and it keeps the nodes' seals out of clients' sight. It must not choose a node for a call.
package script

import (
	"bytes"
	"context"
	"crypto/sha1"
	"encoding/hex"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/command/reach"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
)

// A call of code that the proxy cannot read is sent with a name that no
// node has, so that it fails in the node's own words, and in a transaction at the right moment.
var (
	absentScript   = bytes.Repeat([]byte("0"), hex.EncodedLen(sha1.Size))
	absentFunction = []byte("-")
)

// Cache is the scripts and functions that a server's loops have read. The zero value is empty.
type Cache struct {
	scripts   scriptCache
	functions functionCache
}

// Family serves one loop.
type Family struct {
	backends *backend.Set
	cache    *Cache
	checker  reach.Checker
	// readFor has the libraries that were read for a client's next command. It goes by them
	// however old they have grown, or a slow node would have it ask for ever.
	readFor map[*client.Client]*functionSet
}

// New returns the family of one loop.
func New(backends *backend.Set, cache *Cache) *Family {
	return &Family{backends: backends, cache: cache, readFor: map[*client.Client]*functionSet{}}
}

// Prepare refuses a call of a script or a function that would reach beyond the node of its keys.
func (f *Family) Prepare(c *client.Client, cmd *client.Command) *hold.Reason {
	var r *reach.Reach
	var h *hold.Reason
	switch cmd.Spec.Name {
	case "eval", "eval_ro":
		r, h = f.readSource(c, cmd)
	case "evalsha", "evalsha_ro":
		r, h = f.readDigest(c, cmd)
	default:
		r, h = f.readFunction(c, cmd)
	}
	if r == nil {
		return h
	}
	keys, p := cmd.Keys(), f.backends.Pool()
	if len(keys) == 0 && string(cmd.Args[2]) != "0" {
		return nil // the node refuses the count
	}
	if err := f.checker.Check(r, p.Names, p.Config.RedisDB, keys, cmd.Args[3+len(keys):]); err != nil {
		return hold.Refuse("ERR " + err.Error())
	}
	return nil
}

func (f *Family) readSource(c *client.Client, cmd *client.Command) (*reach.Reach, *hold.Reason) {
	known := &f.cache.scripts
	if s := known.find(cmd.Args[1]); s != nil && (s.spread || known.full()) {
		return s.reach, nil
	}
	source := string(cmd.Args[1])
	return nil, c.Await(func(ctx context.Context, p *pool.Pool) client.Outcome {
		spread := !known.full()
		if spread {
			_, _ = loadScript(ctx, p, source) // the EVAL itself will say what is wrong
		}
		known.add(source, spread)
		return client.Retry
	})
}

func (f *Family) readDigest(c *client.Client, cmd *client.Command) (*reach.Reach, *hold.Reason) {
	known := &f.cache.scripts
	if d, ok := parseDigest(cmd.Args[1]); ok {
		if s := known.findDigest(d); s != nil {
			return s.reach, nil
		}
		// Nothing has the source of what a ring's other proxies, or its operators, have loaded.
		if f.backends.Pool().IsRing() && string(cmd.Args[2]) != "0" {
			return nil, nil
		}
		if !c.HasAsked() {
			shas := command.Strings(cmd.Args[1:2])
			return nil, c.AskOnce(func(ctx context.Context, p *pool.Pool) client.Outcome {
				_, _ = known.exist(ctx, p, shas) // it fetches the source; without that, the client sends it
				return client.Retry
			})
		}
	}
	rename(cmd, absentScript)
	return nil, nil
}

// readFunction finds the function of an FCALL. The seals' functions are never found.
func (f *Family) readFunction(c *client.Client, cmd *client.Command) (*reach.Reach, *hold.Reason) {
	known := &f.cache.functions
	if set := known.latest.Load(); set.fresh() {
		if r := set.find(cmd.Args[1]); r != nil {
			return r, nil
		}
	}
	if set := f.readFor[c]; set != nil {
		r := set.find(cmd.Args[1])
		if r == nil {
			rename(cmd, absentFunction)
		}
		return r, nil
	}
	name := string(cmd.Args[1])
	return nil, c.Await(func(ctx context.Context, p *pool.Pool) client.Outcome {
		set, err := known.read(ctx, p, name)
		return f.goBy(c, set, err)
	})
}

// goBy has a client's command go by a set of libraries. If there is none, the command fails with err.
func (f *Family) goBy(c *client.Client, set *functionSet, err error) client.Outcome {
	return func() *hold.Reason {
		if set == nil {
			return hold.Refuse(hold.Message(err))
		}
		f.readFor[c] = set
		c.Defer(func() { delete(f.readFor, c) })
		return nil
	}
}

// rename replaces the script or the function that the command calls.
func rename(cmd *client.Command, name []byte) {
	cmd.Args[1] = name
	cmd.Rewrite(cmd.Args)
}
