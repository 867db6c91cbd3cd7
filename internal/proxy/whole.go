package proxy

import (
	"context"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// wholePool runs the commands that concern every node.
func (l *loop) wholePool(c *client, spec *command.Spec) *hold {
	if c.head != nil {
		return holdForWake
	}
	args, null := texts(l.cmd.Args), c.null()
	var work job
	switch spec.Name {
	case "scan":
		return l.scan(c, args[1:])
	case "wait":
		return l.waitForReplicas(c)
	case "waitaof":
		return l.waitForDisks(c, args)
	case "keys":
		work = func(ctx context.Context, p *pool.Pool) ([]byte, error) {
			keys, err := p.Keys(ctx, args[1])
			return resp.AppendCommand(nil, keys...), err
		}
	case "dbsize":
		work = func(ctx context.Context, p *pool.Pool) ([]byte, error) {
			size, err := p.Size(ctx)
			return resp.AppendInt(nil, size), err
		}
	case "randomkey":
		work = func(ctx context.Context, p *pool.Pool) ([]byte, error) {
			keys, err := p.RandomKey(ctx)
			if len(keys) == 0 {
				return null, err
			}
			return resp.AppendBulk(nil, keys[0]), err
		}
	case "flushall", "flushdb":
		if len(args) > 2 || len(args) == 2 && !is(l.cmd.Args[1], "sync") && !is(l.cmd.Args[1], "async") {
			return holdForSyntax
		}
		work = func(ctx context.Context, p *pool.Pool) ([]byte, error) { return replyOK, p.Flush(ctx, args[1:]) }
	default:
		work = l.server.scriptWork(spec.Name, args)
	}
	return l.offload(c, work)
}

func (l *loop) scan(c *client, args []string) *hold {
	cursor, err := strconv.ParseUint(args[0], 10, 64)
	if err != nil {
		return refuse("ERR invalid cursor")
	}
	s := pool.Scan{Cursor: cursor, Count: 10}
	for args = args[1:]; len(args) > 0; args = args[2:] {
		if len(args) == 1 {
			return holdForSyntax
		}
		switch strings.ToLower(args[0]) {
		case "match":
			s.Match = &args[1]
		case "type":
			s.Type = &args[1]
		case "count":
			count, ok := integer([]byte(args[1]))
			if !ok {
				return holdForInteger
			} else if count < 1 {
				return holdForSyntax
			}
			s.Count = int(min(count, math.MaxInt32))
		default:
			return holdForSyntax
		}
	}
	return l.offload(c, func(ctx context.Context, p *pool.Pool) ([]byte, error) {
		keys, next, err := p.Scan(ctx, s)
		return resp.AppendCommand(resp.AppendBulk(resp.AppendArray(nil, 2), strconv.FormatUint(next, 10)), keys...), err
	})
}

func (l *loop) waitForReplicas(c *client) *hold {
	replicas, ok := integer(l.cmd.Args[1])
	if !ok {
		return holdForInteger
	}
	timeout, h := waitTimeout(l.cmd.Args[2])
	if h != nil {
		return h
	}
	c.impatient = true
	return l.offload(c, func(ctx context.Context, p *pool.Pool) ([]byte, error) {
		reached, err := p.Wait(ctx, replicas, timeout)
		return resp.AppendInt(nil, reached), err
	})
}

// waitForDisks is WAITAOF. The nodes check its two counts.
func (l *loop) waitForDisks(c *client, args []string) *hold {
	timeout, h := waitTimeout(l.cmd.Args[3])
	if h != nil {
		return h
	}
	c.impatient = true
	return l.offload(c, func(ctx context.Context, p *pool.Pool) ([]byte, error) {
		synced, reached, err := p.WaitAOF(ctx, args[1], args[2], timeout)
		return resp.AppendInt(resp.AppendInt(resp.AppendArray(nil, 2), synced), reached), err
	})
}

func waitTimeout(arg []byte) (time.Duration, *hold) {
	ms, ok := integer(arg)
	switch {
	case !ok:
		return 0, refuse("ERR timeout is not an integer or out of range")
	case ms < 0:
		return 0, refuse("ERR timeout is negative")
	}
	return time.Duration(min(ms, math.MaxInt32)) * time.Millisecond, nil
}
