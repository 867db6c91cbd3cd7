package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// broadcast runs a command that touches no key on every node that is up. It
// returns the replies that are not errors, and the first error. With no reply there is one.
func (p *Pool) broadcast(ctx context.Context, args ...string) (replies []resp.Value, first error) {
	for _, n := range p.View().Nodes {
		reply, err := n.Link.do(ctx, args...)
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

// LoadScript is SCRIPT LOAD. A node that is not there to be given the script
// gets it from the directory when it joins or restarts.
func (p *Pool) LoadScript(ctx context.Context, source string) (sha string, err error) {
	err = p.persist(ctx, func(v *View) error {
		replies, err := p.broadcast(ctx, "SCRIPT", "LOAD", source)
		if len(replies) == 0 {
			return err
		}
		if sha = string(replies[0].Text); p.stateless() {
			return nil
		}
		saving, cancel := p.callTimeout()
		defer cancel()
		if err := v.store.AddScript(saving, source); err != nil {
			return directoryError(err)
		}
		if err = p.sync(); err == nil && p.View().Layout != v.Layout {
			_, _ = p.broadcast(ctx, "SCRIPT", "LOAD", source) // a node joined before it was saved
		}
		return err
	})
	return sha, err
}

// HaveScripts is SCRIPT EXISTS: a script counts if every node that is up has it.
func (p *Pool) HaveScripts(ctx context.Context, shas []string) ([]bool, error) {
	replies, err := p.broadcast(ctx, slices.Concat([]string{"SCRIPT", "EXISTS"}, shas)...)
	if len(replies) == 0 {
		return nil, err
	}
	have := make([]bool, len(shas))
	for i := range have {
		have[i] = !slices.ContainsFunc(replies, func(r resp.Value) bool { return r.Elems[i].Int == 0 })
	}
	return have, nil
}

// FlushScripts is SCRIPT FLUSH.
func (p *Pool) FlushScripts(ctx context.Context, args []string) error {
	if _, err := p.Amend(ctx, args); err != nil || p.stateless() {
		return err
	}
	return p.View().store.ClearScripts(ctx)
}

// Kill is SCRIPT KILL or FUNCTION KILL. It succeeds if any node had one to kill.
func (p *Pool) Kill(ctx context.Context, args []string) error {
	var worst error
	for _, n := range p.View().Nodes {
		err := p.dialer.Interrupt(ctx, n.Addr, args...)
		if err == nil {
			return nil
		}
		if worst == nil || node.HasCode(worst, "NOTBUSY") {
			worst = err
		}
	}
	return worst
}

// Amend runs a command that changes the functions or scripts, on every
// node, and returns the last reply.
func (p *Pool) Amend(ctx context.Context, args []string) (resp.Value, error) {
	return everywhere(ctx, p, func(reply *resp.Value, c *node.Conn) (err error) {
		*reply, err = c.Do(args...)
		return err
	})
}

// SavedScripts returns the scripts that the directory keeps, or none if it cannot be read.
func (p *Pool) SavedScripts(ctx context.Context) []string {
	v := p.View()
	if p.stateless() || v.store == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, p.Patience)
	defer cancel()
	sources, _ := v.store.Scripts(ctx)
	return sources
}
