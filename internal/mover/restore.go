package mover

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// RestoreOptions steer Restore.
type RestoreOptions struct {
	DryRun bool `json:"dry_run"`
	Kept   bool `json:"kept"` // restore those of kind Kept too
}

// AsideReport is the outcome of a Restore or a Discard.
type AsideReport struct {
	Copies int64 `json:"copies"` // restored or deleted; in a dry run, those that would be tried
	Findings
}

// Restore serves again the copies that were set aside. It overwrites nothing:
// a copy whose key has been written since stays aside, as Kept.
func (m *Mover) Restore(ctx context.Context, o RestoreOptions, progress Progress) (report AsideReport, err error) {
	err = m.eachAside(ctx, &report, func(n store.Node, c *node.Conn, copies []asideCopy) error {
		copies = slices.DeleteFunc(copies, func(found asideCopy) bool { return found.kind != Aside && !o.Kept })
		if o.DryRun || len(copies) == 0 {
			report.Copies += int64(len(copies))
			return nil
		}
		defer func() { progress("restoring keys", report.Copies, 0) }()
		return m.holdReady(ctx, func(t *tenure) error { return t.restore(n, c, copies, &report) })
	})
	return report, err
}

// Discard deletes every copy that is set aside.
func (m *Mover) Discard(ctx context.Context, dryRun bool, progress Progress) (report AsideReport, err error) {
	err = m.eachAside(ctx, &report, func(n store.Node, c *node.Conn, copies []asideCopy) error {
		report.Copies += int64(len(copies))
		progress("deleting copies", report.Copies, 0)
		if dryRun {
			return nil
		}
		return m.holdReady(ctx, func(t *tenure) error {
			p, err := t.permit(n, c)
			if err != nil {
				return err
			}
			return p.delete(asideNames(copies))
		})
	})
	return report, err
}

// eachAside visits the copies of every node that answers, and reports the other nodes.
func (m *Mover) eachAside(ctx context.Context, report *AsideReport, visit func(store.Node, *node.Conn, []asideCopy) error) error {
	nodes, err := m.topology(ctx)
	if err != nil {
		return err
	}
	for _, n := range nodes.Live() {
		c, err := m.look(ctx, n)
		if err != nil {
			report.add(Finding{Kind: Unavailable, Node: n.Name, Detail: err.Error()})
			continue
		}
		err = scanAside(c, func(copies []asideCopy) error { return visit(n, c, copies) })
		c.Close()
		if err != nil {
			return err
		}
	}
	return m.holdReady(ctx, (*tenure).unflag)
}

var errFound = errors.New("found")

// unflag removes the flag of each node that has no copy set aside, which makes DBSIZE quick again.
func (t *tenure) unflag() error {
	for _, n := range t.reachable(t.lease.Nodes.Live()) {
		p, c, err := t.permitNow(n)
		if err != nil {
			return err
		}
		flagged, err := exist(c, []string{AsideFlag})
		if err == nil && flagged[0] {
			if err = scanAside(c, func([]asideCopy) error { return errFound }); err == nil {
				err = p.delete([]string{AsideFlag})
			}
		}
		if err != nil && !errors.Is(err, errFound) {
			return err
		}
	}
	return nil
}

// restore puts each copy on the node that its key's entry names, or else claims the key where the copy is.
func (t *tenure) restore(n store.Node, scanned *node.Conn, copies []asideCopy, report *AsideReport) error {
	if err := t.settle(); err != nil {
		return err
	}
	p, err := t.permit(n, scanned)
	if err != nil {
		return err
	}
	home := n
	if n.State != store.Active {
		home = t.lease.Nodes[slices.IndexFunc(t.lease.Nodes, func(o store.Node) bool { return o.State == store.Active })]
	}
	claims := make([]store.Query, len(copies))
	for i, found := range copies {
		claims[i].Unit, _ = t.unit(found.key)
		claims[i].Claim = home.ID
	}
	if _, err := t.store.Resolve(t.ctx, claims); err != nil { // which also takes off a sweep's marks
		return err
	}
	byOwner := map[uint32][]asideCopy{}
	for i, q := range claims {
		if q.Entry.Mark == store.Conflicted {
			report.add(Finding{Kind: Conflict, Key: copies[i].key, Node: n.Name})
		} else {
			byOwner[q.Entry.Node] = append(byOwner[q.Entry.Node], copies[i])
		}
	}
	for id, copies := range byOwner {
		owner, live := t.lease.Nodes.ByID(id)
		if !live {
			return fmt.Errorf("node %s takes no new keys", home.Name)
		}
		if err := t.restoreOn(owner, p, copies, report); err != nil {
			return err
		}
	}
	return nil
}

// restoreOn renames copies on their owner. That is atomic, and loses to a client's write.
func (t *tenure) restoreOn(owner store.Node, from permit, copies []asideCopy, report *AsideReport) error {
	src, err := from.conn()
	if err != nil {
		return err
	}
	names := asideNames(copies)
	if owner.ID != from.node.ID {
		if err := t.copyAside(src, owner, names); err != nil {
			return err
		}
		if err := from.delete(names); err != nil {
			return err
		}
	}
	dst, err := t.conn(owner)
	if err != nil {
		return err
	}
	keys := make([]string, len(copies))
	for i, found := range copies {
		keys[i] = found.key
	}
	renamed, taken, err := rename(dst, names, keys)
	if err != nil {
		return onNode(owner, err)
	}
	report.Copies += int64(renamed)
	var left, kept []string
	for _, i := range taken {
		report.add(Finding{Kind: Kept, Key: keys[i], Node: owner.Name, Detail: "the pool has another value"})
		left = append(left, names[i])
		kept = append(kept, asideName(Kept, copies[i].at, keys[i]))
	}
	_, _, err = rename(dst, left, kept)
	return onNode(owner, err)
}
