package proxy

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command/reach"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// readFunction finds the function of an FCALL. The seals' functions are never found.
func (l *loop) readFunction(c *client) (*reach.Reach, *hold) {
	known := &l.server.functions
	if set := known.latest.Load(); set.fresh() {
		if r := set.find(l.cmd.Args[1]); r != nil {
			return r, nil
		}
	}
	if c.hasAsked() && c.functions != nil { // however long ago, or a slow node would have it ask for ever
		r := c.functions.find(l.cmd.Args[1])
		if r == nil {
			l.rename(absentFunction)
		}
		return r, nil
	}
	name := string(l.cmd.Args[1])
	return nil, l.askOnce(c, func(ctx context.Context, p *pool.Pool) func() *hold {
		set, err := known.read(ctx, p, name)
		return func() *hold {
			if err != nil {
				return refuse(errorText(err))
			}
			c.functions = set
			return nil
		}
	})
}

// changeFunctions is FUNCTION LOAD, DELETE, FLUSH or RESTORE.
func (s *Server) changeFunctions(ctx context.Context, p *pool.Pool, name string, args []string) (reply []byte, err error) {
	reply = replyOK
	onlyAdds := false
	switch name {
	case "function|load":
		var library string
		library, err = p.LoadLibrary(ctx, args)
		reply = resp.AppendBulk(nil, library)
		onlyAdds = len(args) == 3
	case "function|delete":
		err = p.DeleteLibrary(ctx, args[2])
	case "function|flush":
		if _, err = lastOption(args, 2, "FUNCTION FLUSH only supports SYNC|ASYNC option", "sync", "async"); err == nil {
			err = p.FlushLibraries(ctx)
		}
	default:
		var policy string
		policy, err = lastOption(args, 3, "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.", "append", "replace", "flush")
		if err == nil {
			err = p.RestoreLibraries(ctx, args[2], policy)
		}
		onlyAdds = policy == "append"
	}
	if err == nil && !onlyAdds {
		time.Sleep(functionsTTL)
	}
	return reply, err
}

// lastOption reads the one optional word of a FUNCTION subcommand as Redis does. The first choice is the default.
func lastOption(args []string, at int, complaint string, choices ...string) (string, error) {
	if len(args) == at {
		return choices[0], nil
	}
	if len(args) > at+1 {
		return "", node.Error(fmt.Sprintf("ERR unknown subcommand or wrong number of arguments for '%s'. Try FUNCTION HELP.", quote([]byte(args[1]), maxCommandName)))
	}
	option := strings.ToLower(string(quote([]byte(args[at]), maxCommandName)))
	if !slices.Contains(choices, option) {
		return "", errors.New(complaint)
	}
	return option, nil
}
