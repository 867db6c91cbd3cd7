package mover

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// Drain empties a node and retires it. After any failure the node stays
// closed to new keys, and another Drain carries on.
func (m *Mover) Drain(ctx context.Context, name string, o MoveOptions, progress Progress) (MoveReport, error) {
	nodes, err := m.topology(ctx)
	if err != nil && (!o.Force || !errors.Is(err, store.ErrRebuilding)) { // a dead node may be what a rebuild waits for
		return MoveReport{}, err
	}
	n, err := leaving(nodes, name)
	switch {
	case err != nil || n.State == store.Retired:
		return MoveReport{}, err
	case o.Force || n.State == store.Ejected:
		if o.DryRun {
			return MoveReport{}, nil
		}
		return MoveReport{}, m.hold(ctx, func(t *tenure) error {
			// A silent proxy is fenced only on live nodes, and this one may still be taking its writes.
			if err := t.awaitRecord(store.Update{}); err != nil {
				return err
			}
			return t.leave(name, store.Retired)
		})
	}
	l, err := m.newLeveller(ctx, o, name, progress)
	if err != nil {
		return MoveReport{}, err
	}
	if o.DryRun {
		return l.report, nil
	}
	if err := m.holdReady(ctx, func(t *tenure) error { return t.leave(name, store.Draining) }); err != nil {
		return l.report, err
	}
	defer m.Reporter.Clear()
	if err := l.empty(n); err != nil {
		return l.report, err
	}
	return l.finish()
}

// leaving returns the named node, if the pool can do without it.
func leaving(nodes store.Topology, name string) (store.Node, error) {
	n, ok := nodes.Named(name)
	if !ok {
		return n, fmt.Errorf("the pool has no node named %q", name)
	}
	if n.Live() && !slices.ContainsFunc(nodes, func(o store.Node) bool { return o.State == store.Active && o.Name != name }) {
		return n, fmt.Errorf("%s is the last active node; add another first", name)
	}
	return n, nil
}

func (t *tenure) leave(name string, state store.NodeState) error {
	n, err := leaving(t.lease.Nodes, name)
	if err != nil {
		return err
	}
	if !n.Live() && state != store.Retired {
		return fmt.Errorf("node %s is %s", name, n.State)
	}
	n.State = state
	return t.setNode(n)
}

// empty moves every key, then every entry: one without a key can still be
// written through. No claim can land on the node by now, so this ends.
func (l *leveller) empty(n store.Node) error {
	if err := l.shed(n); err != nil {
		return err
	}
	c, err := l.look(l.ctx, n)
	if err != nil {
		return err
	}
	defer c.Close()
	for {
		nodes, err := l.topology(l.ctx)
		if err != nil {
			return err
		}
		if n, _ = nodes.Named(n.Name); n.State != store.Draining {
			return fmt.Errorf("node %s became %s during the drain", n.Name, n.State)
		}
		found, err := l.sendEntries(c, n)
		if err != nil {
			return err
		}
		if found > 0 {
			continue
		}
		if err := l.holdReady(l.ctx, func(t *tenure) error { return t.retire(n) }); !errors.Is(err, errChanged) {
			return err
		}
	}
}

// sendEntries moves the units that the directory still has on the node, and counts them.
func (l *leveller) sendEntries(c *node.Conn, n store.Node) (found int, err error) {
	// A move that is under way may be bringing a unit here.
	if err := l.holdReady(l.ctx, (*tenure).settle); err != nil {
		return 0, err
	}
	var parcels []parcel
	flush := func() error {
		defer func() { parcels = nil }()
		return l.send(c, n, parcels, l.scanFor)
	}
	err = l.store.WalkNode(l.ctx, n.ID, func(u store.Unit, e store.Entry) error {
		if e.Mark == store.Conflicted {
			return fmt.Errorf("node %s has keys in conflict; list them with `ideaproxy check`", n.Name)
		}
		found++
		if parcels = append(parcels, parcel{unit: u}); len(parcels) == batchUnits {
			return flush()
		}
		return nil
	})
	if err != nil {
		return found, err
	}
	return found, flush()
}

var errChanged = errors.New("the node changed")

// retire removes a node that had no entries, if its record is as it was before they were counted.
func (t *tenure) retire(n store.Node) error {
	if now, _ := t.lease.Nodes.Named(n.Name); now != n {
		return errChanged
	}
	c, err := t.conn(n)
	if err != nil {
		return err
	}
	err = scan(c, func(keys []string) error {
		if len(keys) > 0 {
			return fmt.Errorf("it still holds keys that the directory does not give it, such as %s; see `ideaproxy check`", printable.Key(keys[0]))
		}
		return nil
	})
	if err != nil {
		return onNode(n, err)
	}
	if _, err := leaving(t.lease.Nodes, n.Name); err != nil {
		return err
	}
	if err := t.carryAside(n); err != nil {
		return err
	}
	return t.leave(n.Name, store.Retired)
}

// arriving must come before a mover gives a node an entry. If the node is
// draining it changes its record, so that the drain counts its entries again.
func (t *tenure) arriving(n store.Node) error {
	nodes := slices.Clone(t.lease.Nodes)
	i := slices.IndexFunc(nodes, func(o store.Node) bool { return o.ID == n.ID && o.State == store.Draining })
	if i < 0 {
		return nil
	}
	nodes[i].Revision++
	_, err := t.lease.Apply(t.ctx, store.Update{Nodes: nodes})
	return err
}
