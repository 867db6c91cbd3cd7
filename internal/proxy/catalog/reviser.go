package catalog

import (
	"context"
	"strings"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// reviseAgain is how long revisions stand when a node could not be asked for them.
const reviseAgain = time.Second

// revision is what some servers said of the table's commands.
type revision struct {
	revisions command.Revisions
	servers   uint64    // their fingerprint
	expires   time.Time // zero if they all answered
}

func (r revision) holdsFor(servers uint64) bool {
	return r.servers == servers && (r.expires.IsZero() || time.Now().Before(r.expires))
}

// fingerprint changes when a node joins, leaves or restarts, as it does to change its version.
func fingerprint(v *pool.View) uint64 {
	sum := uint64(1)
	for _, n := range v.Nodes {
		sum += xxhash.Sum64String(n.Link.RunID())
	}
	return sum
}

// Reviser asks the nodes how their commands differ from the table, once for all of a server's loops.
type Reviser struct {
	mu     sync.Mutex
	latest revision
}

func (r *Reviser) revise(ctx context.Context, p *pool.Pool) revision {
	r.mu.Lock()
	defer r.mu.Unlock()
	servers := fingerprint(p.View())
	if r.latest.holdsFor(servers) {
		return r.latest
	}
	replies, final := askAll(context.WithoutCancel(ctx), p, "COMMAND") // the answer outlives the client that asked
	revisions := command.Revise(replies)
	if final {
		r.latest = revision{revisions: revisions, servers: servers}
		return r.latest
	}
	if revisions == nil { // the node that did not answer may be the newer one
		revisions = r.latest.revisions
	}
	r.latest = revision{revisions, servers, time.Now().Add(reviseAgain)}
	return r.latest
}

// askAll runs a command on every node at once. It returns the replies that are not errors, and
// whether asking again would bring no more, until a node restarts or comes back up.
func askAll(ctx context.Context, p *pool.Pool, args ...string) (replies []resp.Value, final bool) {
	nodes := p.View().Nodes
	all := make([]resp.Value, len(nodes))
	errs := make([]error, len(nodes))
	var asking sync.WaitGroup
	for i, n := range nodes {
		asking.Go(func() { all[i], errs[i] = n.Link.Do(ctx, args...) })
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

// describe asks the nodes about a command that is not in the table. It is nil if none knows it either.
func describe(ctx context.Context, p *pool.Pool, name string) *command.Spec {
	if strings.Contains(name, "|") {
		return nil
	}
	replies, _ := askAll(ctx, p, "COMMAND", "INFO", name)
	var entries []resp.Value
	for _, reply := range replies {
		entries = append(entries, reply.Elems...)
	}
	return command.Describe(entries...)
}
