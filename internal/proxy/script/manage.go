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
func (c *Cache) Manage(name string, args []string) client.Job {
	scripts := &c.scripts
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

// broadcast runs a command that touches no key on every node that is up. It
// returns the replies that are not errors, and the first error. With no reply there is one.
func broadcast(ctx context.Context, p *pool.Pool, args ...string) (replies []resp.Value, first error) {
	for _, n := range p.View().Nodes {
		reply, err := n.Link.Do(ctx, args...)
		if err == nil {
			replies = append(replies, reply)
		} else if first == nil || node.IsReply(err) && !node.IsReply(first) {
			first = fmt.Errorf("node %s: %w", n.Name, err)
		}
	}
	if len(replies) == 0 && first == nil {
		first = errors.Join(errors.New("no node is known yet"), p.Problem())
	}
	return replies, first
}

// loadScript is SCRIPT LOAD. A node that is not there to be given the script
// gets it from the directory when it joins or restarts.
func loadScript(ctx context.Context, p *pool.Pool, source string) (sha string, err error) {
	err = p.WhenReady(ctx, func(v *pool.View) error {
		replies, err := broadcast(ctx, p, "SCRIPT", "LOAD", source)
		if len(replies) == 0 {
			return err
		}
		sha = string(replies[0].Text)
		if p.IsRing() || p.Offline(v) {
			return nil
		}
		saving, cancel := p.DirectoryTimeout()
		defer cancel()
		if err = v.Store.AddScript(saving, source); err != nil {
			err = pool.DirectoryError(err)
		} else if err = p.Sync(); err == nil && p.View().Layout != v.Layout {
			_, _ = broadcast(ctx, p, "SCRIPT", "LOAD", source) // a node joined before it was saved
		}
		if v.Table != nil { // a grouped pool serves without its directory
			return nil
		}
		return err
	})
	return sha, err
}

// haveScripts is SCRIPT EXISTS: a script counts if every node that is up has it.
func haveScripts(ctx context.Context, p *pool.Pool, shas []string) ([]bool, error) {
	replies, err := broadcast(ctx, p, slices.Concat([]string{"SCRIPT", "EXISTS"}, shas)...)
	if len(replies) == 0 {
		return nil, err
	}
	have := make([]bool, len(shas))
	for i := range have {
		have[i] = !slices.ContainsFunc(replies, func(r resp.Value) bool { return r.Elems[i].Int == 0 })
	}
	return have, nil
}

// flushScripts is SCRIPT FLUSH.
func flushScripts(ctx context.Context, p *pool.Pool, args []string) error {
	if err := runEverywhere(ctx, p, args...); err != nil || p.IsRing() {
		return err
	}
	if v := p.View(); !p.Offline(v) {
		return v.Store.ClearScripts(ctx)
	}
	return nil
}

// kill is SCRIPT KILL or FUNCTION KILL. It succeeds if any node had one to kill.
func kill(ctx context.Context, p *pool.Pool, args []string) error {
	var worst error
	for _, n := range p.View().Nodes {
		err := n.Link.Interrupt(ctx, args...)
		if err == nil {
			return nil
		}
		if worst == nil || node.HasCode(worst, "NOTBUSY") {
			worst = err
		}
	}
	return worst
}

// runEverywhere runs a command on every node. Unlike broadcast, it fails if any is down.
func runEverywhere(ctx context.Context, p *pool.Pool, args ...string) error {
	_, err := pool.Everywhere(ctx, p, func(_ *struct{}, c *node.Conn) error {
		_, err := c.Do(args...)
		return err
	})
	return err
}

// savedScripts returns the scripts that the directory keeps, or none if it cannot be read.
func savedScripts(ctx context.Context, p *pool.Pool) []string {
	v := p.View()
	if p.IsRing() || v.Store == nil || p.Offline(v) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, p.Patience)
	defer cancel()
	sources, _ := v.Store.Scripts(ctx)
	return sources
}
