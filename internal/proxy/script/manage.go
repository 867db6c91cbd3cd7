package script

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// Manage returns the job of a SCRIPT or FUNCTION subcommand that must reach every node.
func (f *Family) Manage(name string, args []string) client.Job {
	scripts := &f.cache.scripts
	return func(ctx context.Context, p *pool.Pool) ([]byte, error) {
		switch name {
		case "script|load":
			sha, err := loadScript(ctx, p, args[2])
			if err == nil {
				scripts.add(args[2], true)
			}
			return resp.AppendBulk(nil, sha), err
		case "script|exists":
			have, err := scripts.exist(ctx, p, args[2:])
			reply := resp.AppendArray(nil, len(have))
			for _, has := range have {
				var n int64
				if has {
					n = 1
				}
				reply = resp.AppendInt(reply, n)
			}
			return reply, err
		case "script|flush":
			defer scripts.reset()
			return resp.OK, flushScripts(ctx, p, args)
		case "script|kill", "function|kill":
			return resp.OK, kill(ctx, p, args)
		}
		return changeFunctions(ctx, p, name, args)
	}
}

// changeFunctions is FUNCTION LOAD, DELETE, FLUSH or RESTORE.
func changeFunctions(ctx context.Context, p *pool.Pool, name string, args []string) (reply []byte, err error) {
	reply = resp.OK
	onlyAdds := false
	switch name {
	case "function|load":
		var library string
		library, err = loadLibrary(ctx, p, args)
		reply = resp.AppendBulk(nil, library)
		onlyAdds = len(args) == 3
	case "function|delete":
		err = deleteLibrary(ctx, p, args[2])
	case "function|flush":
		if _, err = lastOption(args, 2, "FUNCTION FLUSH only supports SYNC|ASYNC option", "sync", "async"); err == nil {
			err = flushLibraries(ctx, p)
		}
	default:
		var policy string
		policy, err = lastOption(args, 3, "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.", "append", "replace", "flush")
		if err == nil {
			err = restoreLibraries(ctx, p, args[2], policy)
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
		return "", node.Error(fmt.Sprintf("ERR unknown subcommand or wrong number of arguments for '%s'. Try FUNCTION HELP.", command.Quote([]byte(args[1]), command.MaxQuoted)))
	}
	option := strings.ToLower(string(command.Quote([]byte(args[at]), command.MaxQuoted)))
	if !slices.Contains(choices, option) {
		return "", errors.New(complaint)
	}
	return option, nil
}
