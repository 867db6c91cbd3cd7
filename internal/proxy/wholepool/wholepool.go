// Package wholepool serves the commands that concern every node: SCAN, KEYS, DBSIZE, FLUSHALL, WAIT and the like.
// It owns no state. Its work waits on the network, so it runs off the loop, and must not touch the loop's connections.
package wholepool

import (
	"context"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/proxy/script"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// Handler returns one that runs a command after the client's earlier ones, and before its later ones.
func Handler(scripts *script.Cache) client.Handler {
	return func(c *client.Client, cmd *client.Command) *hold.Reason {
		if c.Replies.InFlight() > 0 {
			return hold.ForReplies
		}
		job, h := jobOf(cmd, c.Protocol, scripts)
		if h != nil {
			return h
		}
		if cmd.Spec.IsOneOf("wait", "waitaof") {
			c.Abortable(c.StopWork)
		}
		return c.Offload(job)
	}
}

// jobOf checks a command's arguments, and returns its work.
func jobOf(cmd *client.Command, protocol resp.Protocol, scripts *script.Cache) (client.Job, *hold.Reason) {
	args := command.Strings(cmd.Args)
	switch cmd.Spec.Name {
	case "scan":
		options, h := parseScan(args[1:])
		return func(ctx context.Context, p *pool.Pool) ([]byte, error) {
			keys, next, err := scan(ctx, p, options)
			reply := resp.AppendBulk(resp.AppendArray(nil, 2), strconv.FormatUint(next, 10))
			return resp.AppendCommand(reply, keys...), err
		}, h
	case "keys":
		return func(ctx context.Context, p *pool.Pool) ([]byte, error) {
			keys, err := matchingKeys(ctx, p, args[1])
			return resp.AppendCommand(nil, keys...), err
		}, nil
	case "dbsize":
		return func(ctx context.Context, p *pool.Pool) ([]byte, error) {
			count, err := countKeys(ctx, p)
			return resp.AppendInt(nil, count), err
		}, nil
	case "randomkey":
		return func(ctx context.Context, p *pool.Pool) ([]byte, error) {
			keys, err := randomKey(ctx, p)
			if len(keys) == 0 {
				return protocol.Null(), err
			}
			return resp.AppendBulk(nil, keys[0]), err
		}, nil
	case "flushall", "flushdb":
		if len(args) > 2 || len(args) == 2 && !command.Is(cmd.Args[1], "sync") && !command.Is(cmd.Args[1], "async") {
			return nil, hold.Syntax
		}
		return func(ctx context.Context, p *pool.Pool) ([]byte, error) { return resp.OK, flush(ctx, p, args[1:]) }, nil
	case "wait":
		replicas, ok := command.Integer(cmd.Args[1])
		if !ok {
			return nil, hold.NotInteger
		}
		timeout, h := parseTimeout(cmd.Args[2])
		return func(ctx context.Context, p *pool.Pool) ([]byte, error) {
			reached, err := waitForReplicas(ctx, p, replicas, timeout)
			return resp.AppendInt(nil, reached), err
		}, h
	case "waitaof": // the nodes check its two counts
		timeout, h := parseTimeout(cmd.Args[3])
		return func(ctx context.Context, p *pool.Pool) ([]byte, error) {
			synced, reached, err := waitForDisks(ctx, p, args[1], args[2], timeout)
			return resp.AppendInt(resp.AppendInt(resp.AppendArray(nil, 2), synced), reached), err
		}, h
	}
	return scripts.Manage(cmd.Spec.Name, args), nil
}

func parseScan(args []string) (s scanOptions, h *hold.Reason) {
	cursor, err := strconv.ParseUint(args[0], 10, 64)
	if err != nil {
		return s, hold.Refuse("ERR invalid cursor")
	}
	s = scanOptions{Cursor: cursor, Count: 10}
	for args = args[1:]; len(args) > 0; args = args[2:] {
		if len(args) == 1 {
			return s, hold.Syntax
		}
		switch strings.ToLower(args[0]) {
		case "match":
			s.Match = &args[1]
		case "type":
			s.Type = &args[1]
		case "count":
			count, ok := command.Integer([]byte(args[1]))
			if !ok {
				return s, hold.NotInteger
			} else if count < 1 {
				return s, hold.Syntax
			}
			s.Count = int(min(count, math.MaxInt32))
		default:
			return s, hold.Syntax
		}
	}
	return s, nil
}

func parseTimeout(arg []byte) (time.Duration, *hold.Reason) {
	ms, ok := command.Integer(arg)
	switch {
	case !ok:
		return 0, hold.Refuse("ERR timeout is not an integer or out of range")
	case ms < 0:
		return 0, hold.Refuse("ERR timeout is negative")
	}
	return time.Duration(min(ms, math.MaxInt32)) * time.Millisecond, nil
}
