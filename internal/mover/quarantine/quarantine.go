// Package quarantine owns what becomes of copies that were set aside: they are restored, discarded,
// or taken off a node that is leaving. It never overwrites or deletes a key that is being served.
package quarantine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// RestoreOptions steer Restore.
type RestoreOptions struct {
	DryRun bool `json:"dry_run"`
	Kept   bool `json:"kept"` // restore those of kind Kept too
}

// Report is the outcome of a Restore or a Discard.
type Report struct {
	Copies int64 `json:"copies"` // restored or deleted; in a dry run, those that would be tried
	report.Findings
}

// Restore serves quarantined copies again. One whose key has been written since stays in quarantine, as Kept.
func Restore(ctx context.Context, m *protocol.Manager, o RestoreOptions, progress report.Progress) (r Report, err error) {
	err = r.forEach(ctx, m, func(n store.Node, c *node.Conn, copies []keyspace.Quarantined) error {
		copies = slices.DeleteFunc(copies, func(q keyspace.Quarantined) bool { return q.Kind != report.Aside && !o.Kept })
		if o.DryRun || len(copies) == 0 {
			r.Copies += int64(len(copies))
			return nil
		}
		err := m.HoldRecovered(ctx, func(s *protocol.Session) error { return r.restore(s, n, c, copies) })
		progress("restoring keys", r.Copies, 0)
		return err
	})
	return r, err
}

// Discard deletes every quarantined copy.
func Discard(ctx context.Context, m *protocol.Manager, dryRun bool, progress report.Progress) (r Report, err error) {
	err = r.forEach(ctx, m, func(n store.Node, c *node.Conn, copies []keyspace.Quarantined) error {
		r.Copies += int64(len(copies))
		progress("deleting copies", r.Copies, 0)
		if dryRun {
			return nil
		}
		return m.HoldReady(ctx, func(s *protocol.Session) error {
			p, err := s.Permit(n, c)
			if err != nil {
				return err
			}
			return p.Delete(namesOf(copies))
		})
	})
	return r, err
}

// forEach visits the copies of every node that answers, and reports the other nodes.
func (r *Report) forEach(ctx context.Context, m *protocol.Manager, visit func(store.Node, *node.Conn, []keyspace.Quarantined) error) error {
	nodes, err := m.Topology(ctx)
	if err != nil {
		return err
	}
	err = m.VisitLive(ctx, nodes, &r.Findings, func(n store.Node, c *node.Conn) error {
		return keyspace.ScanQuarantine(c, func(copies []keyspace.Quarantined) error { return visit(n, c, copies) })
	})
	if err != nil {
		return err
	}
	return m.HoldReady(ctx, clearFlags)
}

var errFound = errors.New("found")

// clearFlags removes the flag of each node with an empty quarantine, which makes DBSIZE quick again.
func clearFlags(s *protocol.Session) error {
	for _, n := range s.Reachable(s.Ctx, s.Nodes().Live()) {
		p, c, err := s.PermitNow(n)
		if err != nil {
			return err
		}
		flagged, err := keyspace.Exist(c, []string{keyspace.QuarantineFlag})
		if err == nil && flagged[0] {
			if err = keyspace.ScanQuarantine(c, func([]keyspace.Quarantined) error { return errFound }); err == nil {
				err = p.Delete([]string{keyspace.QuarantineFlag})
			}
		}
		if err != nil && !errors.Is(err, errFound) {
			return err
		}
	}
	return nil
}

// restore puts each copy on the node that its key's entry names, or else claims the key where the copy is.
func (r *Report) restore(s *protocol.Session, n store.Node, scanned *node.Conn, copies []keyspace.Quarantined) error {
	p, err := s.Permit(n, scanned)
	if err != nil {
		return err
	}
	home := n
	if n.State != store.Active {
		if home, err = firstActive(s.Nodes()); err != nil {
			return err
		}
	}
	claims := make([]store.Query, len(copies))
	for i, q := range copies {
		claims[i].Unit, _ = s.UnitOf(q.Key)
		claims[i].Claim = home.ID
	}
	if err := s.Use(claims); err != nil { // which also takes off a sweep's marks
		return err
	}
	byOwner := map[uint32][]keyspace.Quarantined{}
	for i, claim := range claims {
		if claim.Entry.Mark == store.Conflicted {
			r.Add(report.Finding{Kind: report.Conflict, Key: copies[i].Key, Node: n.Name})
		} else {
			byOwner[claim.Entry.Node] = append(byOwner[claim.Entry.Node], copies[i])
		}
	}
	for id, copies := range byOwner {
		owner, live := s.Nodes().ByID(id)
		if !live {
			return fmt.Errorf("node %s takes no new keys", home.Name)
		}
		if err := r.restoreOn(s, owner, p, copies); err != nil {
			return err
		}
	}
	return nil
}

// restoreOn renames copies on their owner. That is atomic, and loses to a client's write.
func (r *Report) restoreOn(s *protocol.Session, owner store.Node, from protocol.Permit, copies []keyspace.Quarantined) error {
	src, err := from.Conn()
	if err == nil && owner.ID != from.Node().ID {
		err = transfer(s, from, src, owner, namesOf(copies))
	}
	if err != nil {
		return err
	}
	dst, err := s.Conns.Get(owner)
	if err != nil {
		return err
	}
	keys := make([]string, len(copies))
	for i, q := range copies {
		keys[i] = q.Key
	}
	renamed, taken, err := keyspace.RenameNX(dst, namesOf(copies), keys)
	if err != nil {
		return env.NodeError(owner, err)
	}
	r.Copies += int64(renamed)
	var left, kept []string
	for _, i := range taken {
		r.Add(report.Finding{Kind: report.Kept, Key: keys[i], Node: owner.Name, Detail: "the pool has another value"})
		left = append(left, copies[i].Name)
		kept = append(kept, keyspace.QuarantineName(report.Kept, copies[i].Since, keys[i]))
	}
	_, _, err = keyspace.RenameNX(dst, left, kept)
	return env.NodeError(owner, err)
}

// Evacuate takes a node's quarantined copies to an active node, so that they outlast its retirement.
func Evacuate(s *protocol.Session, n store.Node) error {
	p, src, err := s.PermitNow(n)
	if err != nil {
		return err
	}
	to, err := firstActive(s.Nodes())
	if err != nil {
		return err
	}
	err = keyspace.ScanQuarantine(src, func(copies []keyspace.Quarantined) error { return transfer(s, p, src, to, namesOf(copies)) })
	if err != nil {
		return fmt.Errorf("moving the copies that are set aside on node %s: %w", n.Name, err)
	}
	return p.Delete([]string{keyspace.QuarantineFlag})
}

// transfer moves quarantined copies to another node, under the same names.
func transfer(s *protocol.Session, from protocol.Permit, src *node.Conn, to store.Node, names []string) error {
	dst, err := s.Conns.Get(to)
	if err != nil {
		return err
	}
	all := []keyspace.Unit{{Keys: names}}
	if err := keyspace.ReadSizes(src, all); err != nil {
		return err
	}
	room, err := dst.Room()
	if err != nil {
		return env.NodeError(to, err)
	}
	if all[0].Bytes > protocol.Capacity(room) {
		return fmt.Errorf("node %s %w for %d more bytes; raise its maxmemory, or run `ideaproxy discard`", to.Name, protocol.ErrNoRoom, all[0].Bytes)
	}
	if err := keyspace.SetQuarantineFlag(dst); err != nil {
		return env.NodeError(to, err)
	}
	if _, err := s.Copy(src, dst, names, protocol.SmallChunk); err != nil {
		return err
	}
	return from.Delete(names)
}

func firstActive(nodes store.Topology) (store.Node, error) {
	if i := slices.IndexFunc(nodes, func(n store.Node) bool { return n.State == store.Active }); i >= 0 {
		return nodes[i], nil
	}
	return store.Node{}, errors.New("the pool has no active node")
}

func namesOf(copies []keyspace.Quarantined) (names []string) {
	for _, q := range copies {
		names = append(names, q.Name)
	}
	return names
}
