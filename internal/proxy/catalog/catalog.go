// Package catalog says which command a request is, for one event loop. It owns what the nodes have said
// of commands beyond the table: those of modules and of newer servers. It must not serve a command.
package catalog

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// Limits on the commands learnt from the nodes. Each spelling is one.
const (
	maxLearnt     = 4096
	maxLearntName = 128
)

// Catalog is the command table, as the pool's nodes extend it.
type Catalog struct {
	loop     *event.Loop
	backends *backend.Set
	reviser  *Reviser

	revision
	learnt   map[string]*command.Spec // those that are not in the table
	revising bool                     // in the background
}

// New returns the catalog of one loop.
func New(loop *event.Loop, backends *backend.Set, reviser *Reviser) *Catalog {
	return &Catalog{loop: loop, backends: backends, reviser: reviser, learnt: map[string]*command.Spec{}}
}

// Lookup returns a request's Spec, or nil if it has yet to be learnt.
func (k *Catalog) Lookup(args [][]byte) *command.Spec {
	if spec := k.revisions.Lookup(args); spec != nil {
		return spec
	}
	if spec := k.learnt[string(args[0])]; spec != nil {
		return spec.Select(args)
	}
	return nil
}

func (k *Catalog) adopt(r revision) {
	if r.servers != k.servers {
		clear(k.learnt)
	}
	k.revision = r
}

// Tick keeps the revisions current if a node is newer than the table. A new option may
// name a key in a command that the table takes as well, so that no request would prompt it.
func (k *Catalog) Tick() {
	p, view := k.backends.Pool(), k.backends.View()
	newer := k.revisions != nil
	for _, n := range view.Nodes {
		version := n.Link.Version()
		newer = newer || version != "" && !strings.HasPrefix(version, "7.0.")
	}
	if !newer || k.revising || k.holdsFor(fingerprint(view)) {
		return
	}
	k.revising = true
	go func() {
		r := k.reviser.revise(context.Background(), p)
		k.loop.Post(func() {
			k.revising = false
			k.adopt(r)
		})
	}()
}

// Check refuses a request that has the wrong form. If Redis 7.0 refuses it
// and a newer server may not, it first holds the request until the nodes have said.
func (k *Catalog) Check(c *client.Client, cmd *client.Command) *hold.Reason {
	spec := cmd.Spec
	mayBeNewer := spec.MayBeNewer(cmd.Args)
	switch {
	case mayBeNewer && c.LoggedIn && !c.HasAsked() && !k.holdsFor(fingerprint(k.backends.View())):
		return c.AskOnce(func(ctx context.Context, p *pool.Pool) client.Outcome {
			r := k.reviser.revise(ctx, p)
			return func() *hold.Reason {
				k.adopt(r)
				return nil
			}
		})
	case !spec.ArityOK(len(cmd.Args)):
		return hold.WrongArity(spec.Name)
	case mayBeNewer && spec.Kind == command.Local: // a node would refuse the others itself
		return hold.Refuse(fmt.Sprintf("ERR unknown subcommand '%s'. Try CLIENT HELP.", command.Quote(cmd.Args[1], command.MaxQuoted)))
	}
	return nil
}

// Learn asks the nodes about a command that Lookup does not know, and refuses it if they do not either.
func (k *Catalog) Learn(c *client.Client, cmd *client.Command) *hold.Reason {
	word := cmd.Args[0]
	if command.Is(word, "post") || command.Is(word, "host:") {
		c.Quit() // a web page can make a browser send commands in the body of a request
		return nil
	}
	unknown := unknownCommand(cmd.Args)
	if !c.LoggedIn || len(word) > maxLearntName {
		return unknown
	}
	name := string(word)
	return c.Await(func(ctx context.Context, p *pool.Pool) client.Outcome {
		spec := describe(ctx, p, name)
		return func() *hold.Reason {
			if spec == nil {
				return unknown
			}
			if len(k.learnt) >= maxLearnt {
				clear(k.learnt)
			}
			k.learnt[name] = spec
			return nil
		}
	})
}

func unknownCommand(args [][]byte) *hold.Reason {
	var shown []byte
	for _, arg := range args[1:] {
		if len(shown) >= command.MaxQuoted {
			break
		}
		shown = fmt.Appendf(shown, "'%s' ", command.Quote(arg, command.MaxQuoted-len(shown)))
	}
	return hold.Refuse(fmt.Sprintf("ERR unknown command '%s', with args beginning with: %s", command.Quote(args[0], command.MaxQuoted), shown))
}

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
