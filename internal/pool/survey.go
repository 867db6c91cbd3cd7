package pool

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// sealingSuffix ends the name of every proxy that keeps seals. Those of releases that do not have none.
const sealingSuffix = ".2"

// stragglerWait is how long a start, or a question that other nodes have answered, waits for a node that is slow.
const stragglerWait = 500 * time.Millisecond

// vote is what one node says of the directory.
type vote struct {
	node     string
	err      error // it did not answer
	verdict  seal.Verdict
	sealed   bool
	position uint64
	refusal  error // another owner's proxies are using it
	peers    []node.Peer
}

func (v vote) answered() bool { return v.err == nil }
func (v vote) vouches() bool  { return v.answered() && v.verdict.Vouches() }

// survey asks all the nodes at once. Once one has vouched it does not wait long for the others: each is asked again when it is dialled.
func (p *Pool) survey(v *View) []vote {
	ctx, cancel := context.WithCancel(p.ctx)
	defer cancel()
	cast := make(chan vote, len(v.Nodes))
	for _, n := range v.Nodes {
		go func() { cast <- p.askNode(ctx, v, n) }()
	}
	votes := make([]vote, len(v.Nodes))
	var impatience *time.Timer
	for i := range votes {
		votes[i] = <-cast
		if impatience == nil && votes[i].vouches() {
			impatience = time.AfterFunc(stragglerWait, cancel)
			defer impatience.Stop()
		}
	}
	return votes
}

func (p *Pool) askNode(ctx context.Context, v *View, n *Node) vote {
	answer := vote{node: n.Name}
	c, err := p.dialer.Dial(ctx, n.Addr, node.Name{Role: node.Control, Owner: p.name})
	if err != nil {
		return vote{node: n.Name, err: err}
	}
	defer c.Close()
	n.Link.answered(c)
	s, err := seal.Read(c)
	if err != nil {
		return vote{node: n.Name, err: err}
	}
	answer.sealed = s.Owner != nil
	answer.position = s.Position(v.Generation)
	answer.verdict, _ = v.expected(p).Judge(s, n.Node, c.RunID)
	if answer.sealed && s.Owner.Generation != v.Generation && !answer.verdict.Vouches() {
		answer.refusal = s.Owner.RefuseInUse(c)
	}
	if v.format != store.Guarded {
		answer.peers, answer.err = c.Peers()
	}
	return answer
}

func (l *Layout) expected(p *Pool) seal.Expected {
	return seal.Expected{Pool: p.Config.Name, Generation: l.Generation, Topology: l.topology}
}

// olderProxies reports whether proxies that keep no seals are serving from this generation.
func olderProxies(votes []vote, generation string) bool {
	return slices.ContainsFunc(votes, func(v vote) bool {
		return slices.ContainsFunc(v.peers, func(peer node.Peer) bool {
			return peer.Role == node.Data && peer.Generation == generation && !strings.HasSuffix(peer.Owner, sealingSuffix)
		})
	})
}

// checkDatabase is for a directory of format 1, which does not say which database it describes. Its users' connections do.
func (p *Pool) checkDatabase(peers []node.Peer, generation string) error {
	for _, peer := range peers {
		if peer.Role == node.Data && peer.Generation == generation && peer.DB != p.Config.RedisDB {
			return fmt.Errorf("%w: its proxies have redis_db %d, not %d; restore that, or give this pool another name", store.ErrRefused, peer.DB, p.Config.RedisDB)
		}
	}
	return nil
}

// probeNodes refuses a start with a server that lacks something. One that is down is waited for like any other.
func (p *Pool) probeNodes() error {
	v := p.View()
	ctx, cancel := context.WithTimeout(p.ctx, 2*stragglerWait)
	defer cancel()
	var probes errgroup.Group
	probes.SetLimit(64)
	for _, n := range slices.Concat(v.topology.Live(), p.newcomers(v.topology)) {
		probes.Go(func() error {
			err := p.probe(ctx, v, n.Addr)
			if errors.Is(err, node.ErrUnfit) {
				return fmt.Errorf("node %s: %w", n.Name, err)
			}
			if errors.Is(err, store.ErrRefused) {
				return err
			}
			return nil
		})
	}
	return probes.Wait()
}

func (p *Pool) probe(ctx context.Context, v *View, addr string) error {
	c, err := p.dialer.Dial(ctx, addr, node.Name{Role: node.Control, Owner: p.name})
	if err != nil {
		return err
	}
	defer c.Close()
	if err := c.Probe(); err != nil || v.store == nil || v.format != store.Unguarded {
		return err
	}
	peers, err := c.Peers()
	if err != nil {
		return err
	}
	return p.checkDatabase(peers, v.Generation)
}

// describeDirectory says where a directory is, without its passwords. An address
// that means another server on every host is given this host's name.
func describeDirectory(rawURL, host string) string {
	u, err := url.Parse(rawURL)
	if err != nil {
		return ""
	}
	where := u.Host + strings.TrimSuffix(strings.TrimSuffix(u.Path, "/0"), "/")
	for _, option := range []string{"master_name", "db"} {
		if value := u.Query().Get(option); value != "" {
			where += " " + option + "=" + value
		}
	}
	ip := net.ParseIP(u.Hostname())
	if u.Host == "" || u.Hostname() == "localhost" || ip.IsLoopback() {
		where += " on " + host
	}
	return where
}
