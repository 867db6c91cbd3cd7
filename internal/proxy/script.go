package proxy

import (
	"bytes"
	"context"
	"crypto/sha1"
	"encoding/hex"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/command/reach"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// A call of code that the proxy cannot read is sent with a name that no
// node has, so that it fails in the node's own words, and in a transaction at the right moment.
var (
	absentScript   = bytes.Repeat([]byte("0"), hex.EncodedLen(sha1.Size))
	absentFunction = []byte("-")
)

// prepareScript refuses a script or a function that would reach beyond the node of its keys.
func (l *loop) prepareScript(c *client, spec *command.Spec) *hold {
	var r *reach.Reach
	var h *hold
	switch spec.Name {
	case "eval", "eval_ro":
		r, h = l.readSource(c)
	case "evalsha", "evalsha_ro":
		r, h = l.readDigest(c)
	default:
		r, h = l.readFunction(c)
	}
	if r == nil {
		return h
	}
	rest := l.cmd.Args[3:]
	l.keys = spec.AppendKeys(l.keys[:0], l.cmd.Args)
	if len(l.keys) == 0 && string(l.cmd.Args[2]) != "0" {
		return nil // the node refuses the count
	}
	if err := l.checker.Check(r, l.pool.Naming, l.pool.Config.RedisDB, l.keys, rest[len(l.keys):]); err != nil {
		return refuse("ERR " + err.Error())
	}
	return nil
}

func (l *loop) readSource(c *client) (*reach.Reach, *hold) {
	known := &l.server.scripts
	if s := known.find(l.cmd.Args[1]); s != nil && (s.spread || known.full()) {
		return s.reach, nil
	}
	source := string(l.cmd.Args[1])
	return nil, l.await(c, func(ctx context.Context, p *pool.Pool) func() *hold {
		spread := !known.full()
		if spread {
			_, _ = p.LoadScript(ctx, source) // the EVAL itself will say what is wrong
		}
		known.add(source, spread)
		return retry
	})
}

func (l *loop) readDigest(c *client) (*reach.Reach, *hold) {
	known := &l.server.scripts
	if d, ok := parseDigest(l.cmd.Args[1]); ok {
		if s := known.findDigest(d); s != nil {
			return s.reach, nil
		}
		// Nothing has the source of what a ring's other proxies, or its operators, have loaded.
		if l.pool.Config.Distribution != "" && string(l.cmd.Args[2]) != "0" {
			return nil, nil
		}
		if !c.hasAsked() {
			shas := texts(l.cmd.Args[1:2])
			return nil, l.askOnce(c, func(ctx context.Context, p *pool.Pool) func() *hold {
				_, _ = known.exist(ctx, p, shas) // it fetches the source; without that, the client sends it
				return retry
			})
		}
	}
	l.rename(absentScript)
	return nil, nil
}

// rename replaces the script or the function that the command calls.
func (l *loop) rename(name []byte) {
	l.cmd.Args[1] = name
	l.rewrite(l.cmd.Args)
}

// scriptWork is the work of a SCRIPT or FUNCTION subcommand that must reach every node.
func (s *Server) scriptWork(name string, args []string) job {
	return func(ctx context.Context, p *pool.Pool) ([]byte, error) {
		switch name {
		case "script|load":
			sha, err := p.LoadScript(ctx, args[2])
			if err == nil {
				s.scripts.add(args[2], true)
			}
			return resp.AppendBulk(nil, sha), err
		case "script|exists":
			have, err := s.scripts.exist(ctx, p, args[2:])
			reply := resp.AppendArray(nil, len(have))
			for _, has := range have {
				reply = resp.AppendInt(reply, flag(has))
			}
			return reply, err
		case "script|flush":
			defer s.scripts.reset()
			return replyOK, p.FlushScripts(ctx, args)
		case "script|kill", "function|kill":
			return replyOK, p.Kill(ctx, args)
		}
		return s.changeFunctions(ctx, p, name, args)
	}
}

func flag(on bool) int64 {
	if on {
		return 1
	}
	return 0
}
