package script

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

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
		if p.IsRing() {
			return nil
		}
		saving, cancel := p.DirectoryTimeout()
		defer cancel()
		if err := v.Store.AddScript(saving, source); err != nil {
			return pool.DirectoryError(err)
		}
		if err = p.Sync(); err == nil && p.View().Layout != v.Layout {
			_, _ = broadcast(ctx, p, "SCRIPT", "LOAD", source) // a node joined before it was saved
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
	return p.View().Store.ClearScripts(ctx)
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
	if p.IsRing() || v.Store == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, p.Patience)
	defer cancel()
	sources, _ := v.Store.Scripts(ctx)
	return sources
}
