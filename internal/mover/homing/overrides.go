package homing

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/groupindex"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// An override is dropped by a move of its name to its group's node. That holds for one
// with no key too: a key may be written at any moment, and then it goes along.

// SendEmpty drops the overrides that have no key.
func SendEmpty(ctx context.Context, m *protocol.Manager, dryRun bool, progress report.Progress) (Report, error) {
	s := NewSender(ctx, m, Options{DryRun: dryRun})
	s.OnBatch = func(protocol.Batch) { progress("dropping overrides", s.Dropped, 0) }
	err := s.sendOverrides(anyName, func(u keyspace.Unit) bool { return len(u.Keys) == 0 })
	return s.Report, err
}

// SendAll drops all the overrides but those that are pinned and have keys, or those too.
func SendAll(ctx context.Context, m *protocol.Manager, o Options, progress report.Progress) (Report, error) {
	s := NewSender(ctx, m, o)
	s.OnBatch = func(protocol.Batch) { progress("sending keys home", s.Moved, 0) }
	err := s.sendOverrides(anyName, func(u keyspace.Unit) bool { return len(u.Keys) == 0 || !u.Entry.Pinned || o.Pinned })
	return s.Report, err
}

// SendKey drops the override of one key or tag, if it has one.
func SendKey(ctx context.Context, m *protocol.Manager, key string, consent protocol.Consent) error {
	if !m.Grouped() {
		return errors.New("only in a grouped pool has a key a home; name a node")
	}
	name, _ := m.UnitOf(key)
	s := NewSender(ctx, m, Options{MaxBytes: 1 << 62, Consent: consent})
	if err := s.sendOverrides(func(u store.Unit) bool { return u == name }, func(keyspace.Unit) bool { return true }); err != nil {
		return err
	}
	if len(s.List) > 0 {
		return errors.New(s.List[0].Detail)
	}
	table, _, err := m.ReadTable(ctx)
	if err == nil && table.Overridden(name) {
		return fmt.Errorf("key %s or its group is being moved, or is in conflict; try again", printable.Key(key))
	}
	return err
}

func anyName(store.Unit) bool { return true }

// sendOverrides looks for the keys of the overrides with some names, and drops those that are then chosen.
// A node that fails is reported, and does not stop the others.
func (s *Sender) sendOverrides(named func(store.Unit) bool, chosen func(keyspace.Unit) bool) error {
	if _, err := s.m.Topology(s.ctx); err != nil {
		return err
	}
	table, nodes, err := s.m.ReadTable(s.ctx)
	if err != nil {
		return err
	}
	byNode := map[uint32][]store.Unit{}
	for u, e := range table.Listed() {
		if !group.IsGroup(u) && e.Mark == 0 && named(u) {
			byNode[e.Node] = append(byNode[e.Node], u)
		}
	}
	for _, n := range nodes.Live() {
		if len(byNode[n.ID]) == 0 {
			continue
		}
		if err := s.passOver(n, s.sendFrom(n, byNode[n.ID], chosen)); err != nil {
			return err
		}
	}
	return nil
}

// passOver reports a node's failure, and returns only one that the whole job shares.
func (s *Sender) passOver(n store.Node, err error) error {
	if err == nil || s.ctx.Err() != nil || env.Transient(err) && !errors.Is(err, env.ErrDirty) {
		return err
	}
	s.AddUnavailable(n.Name, err)
	return nil
}

func (s *Sender) sendFrom(from store.Node, names []store.Unit, chosen func(keyspace.Unit) bool) error {
	c, err := s.m.Dial(s.ctx, from)
	if err != nil {
		return err
	}
	defer c.Close()
	if err := env.RequireClean(from, c); err != nil {
		return env.NodeError(from, err)
	}
	index, err := groupindex.OfUnits(s.m, c, names...)
	if err != nil {
		return env.NodeError(from, err)
	}
	defer index.Close()
	s.m.Reached(env.Listed)
	table, nodes, err := s.m.ReadTable(s.ctx)
	if err != nil {
		return err
	}
	byHome := map[uint32][]keyspace.Unit{}
	for _, name := range names {
		u, home := keyspace.Unit{ID: name, Entry: table.Entry(name)}, table.Home(name)
		if u.Keys, err = index.Keys(name); err != nil {
			return err
		}
		redundant := u.Entry == store.Entry{Node: home.Node}
		if table.Overridden(name) && u.Entry.Node == from.ID && u.Entry.Mark == 0 && home.Mark == 0 && (redundant || chosen(u)) {
			byHome[home.Node] = append(byHome[home.Node], u)
		}
	}
	for _, home := range nodes.Live() {
		if home.ID == from.ID {
			err = s.unpin(byHome[home.ID])
		} else {
			err = s.passOver(home, s.Send(c, protocol.Batch{From: from, To: home, Units: byHome[home.ID], List: index.List}))
		}
		if err != nil {
			return err
		}
	}
	return index.Verify(s.ctx, from)
}

// unpin drops overrides that are at home already.
func (s *Sender) unpin(units []keyspace.Unit) error {
	var swaps []store.Swap
	for _, u := range units {
		swaps = append(swaps, store.Swap{Unit: u.ID, Old: u.Entry, New: store.Entry{Node: u.Entry.Node}, Done: true})
	}
	if len(swaps) > 0 && !s.o.DryRun {
		if err := s.m.HoldReady(s.ctx, func(session *protocol.Session) error { return session.Swap(swaps) }); err != nil {
			return err
		}
	}
	s.Dropped += int64(len(slices.DeleteFunc(swaps, func(swap store.Swap) bool { return !swap.Done })))
	return nil
}
