package mover

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// announce applies an update and passes its barrier.
func (t *tenure) announce(u store.Update) error {
	u.Announce = true
	seq, err := t.lease.Apply(t.ctx, u)
	if err != nil {
		return err
	}
	j, err := t.journal()
	if err != nil {
		return err
	}
	return t.barrier(seq, u.Barrier, j)
}

// awaitRecord logs an update and waits for the proxies, for work that destroys nothing.
func (t *tenure) awaitRecord(u store.Update) error {
	u.Announce = true
	seq, err := t.lease.Apply(t.ctx, u)
	if err != nil {
		return err
	}
	return t.awaitProxies(seq, u.Barrier)
}

// barrier returns once no command routed before log position seq can still
// run on the given nodes: each proxy has said so, or has been fenced there.
// Their seals get the position first, so that a proxy that dials can see what it has yet to apply.
func (t *tenure) barrier(seq uint64, nodes []uint32, j *journal) error {
	for _, id := range nodes {
		if n, live := t.lease.Nodes.ByID(id); live {
			if err := t.advance(n, seq, j.on(id)); err != nil {
				return err
			}
		}
	}
	return t.awaitBarrier(seq, nodes)
}

// awaitBarrier is the second half of barrier.
func (t *tenure) awaitBarrier(seq uint64, nodes []uint32) error {
	if err := t.awaitProxies(seq, nodes); err != nil {
		return err
	}
	if t.Omit == OmitLeaseProof {
		return nil
	}
	// A proxy waits only for the nodes of the latest record. If another mover has
	// logged one since, its acknowledgement says nothing about ours.
	return t.lease.Renew(t.ctx)
}

func (t *tenure) awaitProxies(seq uint64, nodes []uint32) error {
	for start := time.Now(); ; {
		proxies, err := t.store.Proxies(t.ctx)
		if err != nil {
			return err
		}
		maps.DeleteFunc(t.fenced, func(p store.Proxy, _ map[string]bool) bool { return !slices.Contains(proxies, p) })
		silent := slices.DeleteFunc(proxies, func(p store.Proxy) bool { return p.Acked >= seq || t.fencedOn(p, nodes) })
		if len(silent) == 0 {
			return nil
		}
		if time.Since(start) > t.Patience {
			return t.fence(silent, nodes)
		}
		if err := sleep(t.ctx, backoff(start)); err != nil {
			return err
		}
	}
}

// fencedOn holds until the proxy registers again, which it must do before it uses a new connection.
func (t *tenure) fencedOn(p store.Proxy, nodes []uint32) bool {
	done := t.fenced[p]
	return done != nil && !slices.ContainsFunc(nodes, func(id uint32) bool {
		n, _ := t.lease.Nodes.ByID(id)
		return !done[n.Addr]
	})
}

// fence closes the proxies' connections on every node that answers, and fails
// if a needed one does not. A proxy is forgotten only when all of them did.
func (t *tenure) fence(proxies []store.Proxy, needed []uint32) error {
	live := t.lease.Nodes.Live()
	errs := t.visit(t.ctx, live, func(_ int, c *node.Conn) error {
		return c.Fence(func(name node.Name) bool {
			return !t.NoFence && name.Role == node.Data && slices.ContainsFunc(proxies, func(p store.Proxy) bool { return p.Name == name.Owner })
		})
	})
	done := map[string]bool{}
	for i, n := range live {
		if errs[i] == nil {
			done[n.Addr] = true
		} else if slices.Contains(needed, n.ID) {
			return fmt.Errorf("fencing silent proxy %s: %w", proxies[0].Name, errs[i])
		}
	}
	for _, p := range proxies {
		t.Tally.Fences.Add(1)
		t.Logger.Warn("fenced a silent proxy", "proxy", p.Name, "nodes", len(done))
		if len(done) < len(live) {
			t.fenced[p] = done
		} else if err := t.store.Forget(t.ctx, p); err != nil {
			return err
		}
	}
	return nil
}
