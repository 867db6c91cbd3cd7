package regroup

import (
	"context"
	"errors"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// ErrOlderProxies holds back a table of groups, which would shut them out.
var ErrOlderProxies = errors.New("proxies of an older release share the pool; upgrade them first")

var errConflicts = errors.New("some keys are in conflict; see `ideaproxy check`")

// requireNoOlderProxies goes by the nodes' clients, since the registry keeps the names of proxies that have died.
func requireNoOlderProxies(s *protocol.Session) error {
	if s.Format() != store.Guarded {
		return ErrOlderProxies
	}
	errs := s.VisitAll(s.Ctx, s.Nodes().Live(), func(_ int, c *node.Conn) error {
		older, err := c.Find(func(name node.Name) bool { return name.Role == node.Data && !name.KnowsGroups() })
		if len(older) > 0 {
			return ErrOlderProxies
		}
		return err
	})
	if slices.ContainsFunc(errs, func(err error) bool { return errors.Is(err, ErrOlderProxies) }) {
		return ErrOlderProxies
	}
	if !slices.Contains(errs, nil) {
		return errs[0]
	}
	return nil
}

// Upgrade gives a table to a pool of 16 to 20 bits that has an entry for each group in use. No key moves.
//
// It claims every other group, as any proxy might. With the lease held no entry is dropped, so none can then change.
func Upgrade(ctx context.Context, m *protocol.Manager) error {
	return m.HoldRecovered(ctx, func(s *protocol.Session) error {
		if err := requireNoOlderProxies(s); err != nil {
			return err
		}
		table := group.New(group.NewCut(s.Naming.Bits, false))
		var claimed []group.Change
		err := s.Walk(s.Ctx, func(g store.Unit, e store.Entry) error {
			if e.Mark == store.Conflicted {
				return errConflicts
			}
			claimed = append(claimed, group.Change{Unit: g, Entry: store.Entry{Node: e.Node}})
			return nil
		})
		if err != nil {
			return err
		}
		table = table.With(claimed)
		active := slices.DeleteFunc(s.Nodes().Live(), func(n store.Node) bool { return n.State != store.Active })
		table = table.With(table.Deal(table.GroupsOff(s.Nodes()), active))
		claims := make([]store.Query, 0, table.Cut().Groups())
		for g, e := range table.All() {
			claims = append(claims, store.Query{Unit: g, Claim: e.Node})
		}
		if err := s.Use(claims); err != nil {
			return err
		}
		final := make([]group.Change, len(claims))
		for i, q := range claims {
			final[i] = group.Change{Unit: q.Unit, Entry: q.Entry}
		}
		table = table.With(final)
		if table.HasUnplaced(s.Nodes()) {
			return errors.New("no node takes new keys")
		}
		if err := s.SetTable(table, nil); err != nil {
			return err
		}
		sealAll(s)
		s.Logger.Info("dealt every group, and upgraded the directory to format 3", "groups", table.Cut().Groups())
		return nil
	})
}
