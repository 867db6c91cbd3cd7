package pool

import (
	"context"
	"strings"
	"sync"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// askAll runs a command on every node at once. It returns the replies that are not errors, and
// whether asking again would bring no more, until a node restarts or comes back up.
func (p *Pool) askAll(ctx context.Context, args ...string) (replies []resp.Value, final bool) {
	nodes := p.View().Nodes
	all := make([]resp.Value, len(nodes))
	errs := make([]error, len(nodes))
	var asking sync.WaitGroup
	for i, n := range nodes {
		asking.Go(func() { all[i], errs[i] = n.Link.do(ctx, args...) })
	}
	asking.Wait()
	final = true
	for i, err := range errs {
		switch {
		case err == nil:
			replies = append(replies, all[i])
		case node.HasCode(err, "NOPERM"), node.HasCode(err, "ERR"), nodes[i].Link.RunID() == "":
		default:
			final = false
		}
	}
	return replies, final
}

// Describe asks the nodes about a command that is not in the table. It is nil if none knows it either.
func (p *Pool) Describe(ctx context.Context, name string) *command.Spec {
	if strings.Contains(name, "|") {
		return nil
	}
	replies, _ := p.askAll(ctx, "COMMAND", "INFO", name)
	var entries []resp.Value
	for _, reply := range replies {
		entries = append(entries, reply.Elems...)
	}
	return command.Describe(entries...)
}

// Revisions asks the nodes how their commands differ from the table. final is false if one could not answer for now.
func (p *Pool) Revisions(ctx context.Context) (_ command.Revisions, final bool) {
	replies, final := p.askAll(ctx, "COMMAND")
	return command.Revise(replies), final
}
