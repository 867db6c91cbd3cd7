package protocol

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// Barrier makes sure that no command routed before some position in the log can still run on some nodes.
// It has three steps, which [Session.Move] shows: writePosition, awaitOrFence and proveLease.
type Barrier struct {
	env    *env.Env
	lease  *Lease
	seals  *Seals
	fenced fencedProxies
}

// fencedProxies has the addresses at which a silent proxy was fenced, if some nodes could not be reached.
// Before it uses a new connection there, the proxy must register or acknowledge, and is then another key.
type fencedProxies map[store.Proxy]map[string]bool

// covers reports whether a proxy was fenced on all the nodes with these ids.
func (f fencedProxies) covers(p store.Proxy, nodes store.Topology, ids []uint32) bool {
	return f[p] != nil && !slices.ContainsFunc(ids, func(id uint32) bool {
		n, _ := nodes.ByID(id)
		return !f[p][n.Addr]
	})
}

// Announce stores a topology, and passes a barrier on the nodes with these ids.
func (b *Barrier) Announce(nodes store.Topology, ids ...uint32) error {
	position, err := b.lease.apply(store.Update{Announce: true, Nodes: nodes, Barrier: ids})
	if err != nil {
		return err
	}
	moves, err := b.lease.journals()
	if err != nil {
		return err
	}
	if err := b.writePosition(position, ids, moves); err != nil {
		return err
	}
	if err := b.awaitAllOrFence(position, ids); err != nil {
		return err
	}
	return b.proveLease()
}

// Notify logs a record, with any swaps, and waits for the proxies or fences them.
// That is only the middle step of a barrier, so nothing may be destroyed on the strength of it.
func (b *Barrier) Notify(swaps []store.Swap, ids ...uint32) error {
	if err := b.lease.checkDrops(swaps, nil); err != nil {
		return err
	}
	position, err := b.lease.apply(store.Update{Announce: true, Swaps: swaps, Barrier: ids})
	if err != nil {
		return err
	}
	return b.awaitOrFence(position, ids)
}

// Quiesce passes a barrier on nodes that were scanned. One that is no longer
// the same server, or whose seal cannot be written, is left out and given to skip.
func (s *Session) Quiesce(scans []Scan, skip func(Scan, error)) error {
	moves, err := s.journals()
	if err != nil {
		return err
	}
	var all, passing []uint32
	for _, scan := range scans {
		all = append(all, scan.Node.ID)
	}
	position, err := s.apply(store.Update{Announce: true, Barrier: all})
	if err != nil {
		return err
	}
	for _, scan := range scans {
		_, err := s.Permit(scan.Node, scan.Conn)
		if err == nil {
			err = s.Seals.advance(scan.Node, position, moves.forSeal(scan.Node.ID))
		}
		if err != nil {
			skip(scan, err)
		} else {
			passing = append(passing, scan.Node.ID)
		}
	}
	if err := s.Barrier.awaitOrFence(position, passing); err != nil {
		return err
	}
	return s.Barrier.proveLease()
}

// writePosition puts the position in the nodes' seals, so that a proxy that dials one can see that it is behind.
func (b *Barrier) writePosition(position uint64, ids []uint32, moves journals) error {
	for _, id := range ids {
		if n, live := b.lease.Nodes().ByID(id); live {
			if err := b.seals.advance(n, position, moves.forSeal(id)); err != nil {
				return err
			}
		}
	}
	return nil
}

// awaitAllOrFence is awaitOrFence for a position that the nodes' seals have, which lets it reach proxies that are not registered.
func (b *Barrier) awaitAllOrFence(position uint64, ids []uint32) error {
	if err := b.awaitOrFence(position, ids); err != nil {
		return err
	}
	return b.fenceStrangers(position, ids)
}

// awaitOrFence returns once each registered proxy has acknowledged the position, or has been fenced on the nodes.
func (b *Barrier) awaitOrFence(position uint64, ids []uint32) error {
	for start := time.Now(); ; {
		proxies, err := b.env.Store.Proxies(b.lease.Ctx)
		if err != nil {
			return err
		}
		maps.DeleteFunc(b.fenced, func(p store.Proxy, _ map[string]bool) bool { return !slices.Contains(proxies, p) })
		silent := slices.DeleteFunc(proxies, func(p store.Proxy) bool { return p.Acked >= position || b.fenced.covers(p, b.lease.Nodes(), ids) })
		if len(silent) == 0 {
			return nil
		}
		if time.Since(start) > b.env.Patience {
			return b.fence(silent, ids)
		}
		if err := env.Backoff(b.lease.Ctx, start); err != nil {
			return err
		}
	}
}

// proveLease is needed because a proxy waits only for the nodes of the latest record in the log.
// If another mover has logged one since ours, the acknowledgements say nothing about our nodes.
func (b *Barrier) proveLease() error {
	if b.env.Omit == env.OmitLeaseProof {
		return nil
	}
	return b.lease.renew()
}

// fence shuts the proxies out of every node that answers, and fails if a needed one does not. A proxy is forgotten only when all did.
//
// The seal comes before the kill. A proxy names a connection before it reads the seal, so it either sees that it is behind, or is found.
func (b *Barrier) fence(proxies []store.Proxy, needed []uint32) error {
	live := b.lease.Nodes().Live()
	errs := b.env.TryAll(b.lease.Ctx, live...)
	b.seals.conns.closeIdle() // a node that takes a new connection may still not answer an old one
	for i, n := range live {
		if errs[i] == nil && !b.lease.Missing(n) {
			errs[i] = b.seals.CatchUp(n)
		}
	}
	silent := func(name node.Name) bool {
		return !b.env.NoFence && name.Role == node.Data && slices.ContainsFunc(proxies, func(p store.Proxy) bool { return p.Name == name.Owner })
	}
	var up store.Topology
	var at []int // in live
	for i, n := range live {
		if errs[i] == nil || node.IsReply(errs[i]) {
			up = append(up, n)
			at = append(at, i)
		}
	}
	for i, err := range b.env.VisitAll(b.lease.Ctx, up, func(_ int, c *node.Conn) error { return c.Fence(silent) }) {
		errs[at[i]] = cmp.Or(errs[at[i]], err)
	}
	done := map[string]bool{}
	for i, n := range live {
		if errs[i] == nil {
			done[n.Addr] = true
		} else if slices.Contains(needed, n.ID) {
			return fmt.Errorf("fencing silent proxy %s: %w", proxies[0].Name, errs[i])
		}
	}
	for _, p := range proxies {
		b.env.Counters.Fences.Add(1)
		b.env.Logger.Warn("fenced a silent proxy", "proxy", p.Name, "nodes", len(done))
		if len(done) < len(live) {
			b.fenced[p] = done
		} else if err := b.env.Store.Forget(b.lease.Ctx, p); err != nil {
			return err
		}
	}
	return nil
}

// FenceOtherGenerations kills their connections on a node. Running proxies
// close theirs when their commands are done, so it gives them until the deadline.
//
// A grouped pool's proxies serve through a change of generation, and every barrier finds them. So they are
// spared if this proxy has served the same generation, or if admitted says that the node's seal let them in.
func (b *Barrier) FenceOtherGenerations(c *node.Conn, deadline time.Time, admitted bool) error {
	for start := time.Now(); !b.env.NoFence; {
		peers, err := c.Peers()
		if err != nil {
			return err
		}
		var ids []int64
		for _, p := range peers {
			ours := p.Role == node.Data && p.Pool == b.env.Identity.Pool && p.Generation != ""
			spared := ours && b.lease.Table() != nil && (admitted || slices.Contains(b.env.Former, p.Generation))
			if b.ofOtherGeneration(p) && !spared {
				ids = append(ids, p.ID)
			}
		}
		if len(ids) == 0 || !time.Now().Before(deadline) {
			return c.Kill(ids...)
		}
		if err := env.Backoff(b.lease.Ctx, start); err != nil {
			return err
		}
	}
	return nil
}

func (b *Barrier) ofOtherGeneration(p node.Peer) bool {
	if p.DB != b.env.Identity.DB || p.Role == node.Control || p.Generation == b.env.Store.Generation() {
		return false
	}
	// A proxy with no generation has no directory, and follows a ring. It may stay while this pool follows one too.
	return p.Generation != "" || p.Pool == b.env.Identity.Pool && b.lease.Nodes().Ring() == ""
}
