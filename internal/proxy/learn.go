package proxy

import (
	"context"
	"strings"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/pool"
)

// Limits on the commands learnt from the nodes. Each spelling is one.
const (
	maxLearnt      = 4096
	maxCommandName = 128
)

// reviseAgain is how long revisions stand when a node could not be asked for them.
const reviseAgain = time.Second

// vocabulary is what a loop knows of commands beyond the table.
type vocabulary struct {
	revision
	learnt   map[string]*command.Spec // those that are not in the table
	revising bool                     // in the background
}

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

// reviser asks the nodes once for all of a server's loops.
type reviser struct {
	mu     sync.Mutex
	latest revision
}

func (r *reviser) revise(ctx context.Context, p *pool.Pool) revision {
	r.mu.Lock()
	defer r.mu.Unlock()
	servers := fingerprint(p.View())
	if r.latest.holdsFor(servers) {
		return r.latest
	}
	revisions, final := p.Revisions(context.WithoutCancel(ctx)) // the answer outlives the client that asked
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

func (v *vocabulary) lookup(args [][]byte) *command.Spec {
	if spec := v.revisions.Lookup(args); spec != nil {
		return spec
	}
	if spec := v.learnt[string(args[0])]; spec != nil {
		return spec.Select(args)
	}
	return nil
}

func (v *vocabulary) adopt(r revision) {
	if r.servers != v.servers {
		clear(v.learnt)
	}
	v.revision = r
}

// tendVocabulary keeps the revisions current if a node is newer than the table. A new option
// may name a key in a command that the table takes as well, so that no request would prompt it.
func (l *loop) tendVocabulary() {
	v := &l.vocabulary
	newer := v.revisions != nil
	for _, n := range l.view.Nodes {
		version := n.Link.Version()
		newer = newer || version != "" && !strings.HasPrefix(version, "7.0.")
	}
	if !newer || v.revising || v.holdsFor(fingerprint(l.view)) {
		return
	}
	v.revising = true
	p := l.pool
	go func() {
		r := l.server.reviser.revise(context.Background(), p)
		l.post(func() {
			v.revising = false
			v.adopt(r)
		})
	}()
}

// reconsider holds a request that Redis 7.0 refuses until the nodes have said whether they do.
func (l *loop) reconsider(c *client, spec *command.Spec) *hold {
	if !c.authed || c.hasAsked() || !spec.MayBeNewer(l.cmd.Args) || l.vocabulary.holdsFor(fingerprint(l.view)) {
		return nil
	}
	return l.askOnce(c, func(ctx context.Context, p *pool.Pool) func() *hold {
		r := l.server.reviser.revise(ctx, p)
		return func() *hold {
			l.vocabulary.adopt(r)
			return nil
		}
	})
}

// learn asks the nodes about a command that is not in the table: a module's, or a newer server's.
func (l *loop) learn(c *client) *hold {
	word := l.cmd.Args[0]
	if is(word, "post") || is(word, "host:") {
		c.quit = true // a web page can make a browser send commands in the body of a request
		return nil
	}
	unknown := unknownCommand(l.cmd.Args)
	if !c.authed || len(word) > maxCommandName {
		return unknown
	}
	name := string(word)
	return l.await(c, func(ctx context.Context, p *pool.Pool) func() *hold {
		spec := p.Describe(ctx, name)
		return func() *hold {
			if spec == nil {
				return unknown
			}
			if len(l.vocabulary.learnt) >= maxLearnt {
				clear(l.vocabulary.learnt)
			}
			l.vocabulary.learnt[name] = spec
			return nil
		}
	})
}
