package mover

import (
	"context"
	"errors"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// Move takes a key, with the rest of its unit, to the named node. It pins the
// unit there, so that a rebalance leaves it.
func (m *Mover) Move(ctx context.Context, key, name string, consent Consent) error {
	nodes, err := m.topology(ctx)
	if err != nil {
		return err
	}
	to, _ := nodes.Named(name)
	if to.State != store.Active {
		return fmt.Errorf("the pool has no active node named %q", name)
	}
	u, plain := m.unit(key)
	p := []parcel{{unit: u, keys: []string{key}, pin: true}}
	if err := m.address(ctx, p); err != nil {
		return err
	}
	from, placed := nodes.ByID(p[0].entry.Node)
	switch {
	case !placed:
		return fmt.Errorf("the pool has no key %s", printable.Key(key))
	case p[0].entry.Mark == store.Conflicted:
		return fmt.Errorf("key %s has two values; pick one with `ideaproxy resolve`", printable.Key(key))
	case p[0].entry.Mark != 0:
		return errMeanwhile
	}
	c, err := m.look(ctx, from)
	if err != nil {
		return err
	}
	defer c.Close()
	var list lister
	x := &index{}
	switch {
	case from.ID == to.ID:
	case !plain:
		if x, err = m.indexOf(c, u); err != nil {
			return onNode(from, err)
		}
		p[0].keys, list = x.groups[u], x.list
		m.reached(Listed)
	case !consent.SplitTags:
		if err := (&census{naming: m.Naming, conn: c}).check(p); err != nil {
			return onNode(from, err)
		}
	}
	if err := weigh(c, p); err != nil {
		return onNode(from, err)
	}
	err = m.holdReady(ctx, func(t *tenure) error {
		t.evict = consent.Evict
		return t.moveOne(from, to, p[0], list)
	})
	if err != nil {
		return err
	}
	return x.verify(ctx, from)
}

var errMeanwhile = errors.New("the key is being moved by another job; try again")

func (t *tenure) moveOne(from, to store.Node, p parcel, list lister) error {
	if from.ID != to.ID {
		if _, err := t.move(from, to, []parcel{p}, list); err != nil {
			return err
		}
	}
	pin := []store.Swap{{Unit: p.unit, Old: store.Entry{Node: to.ID}, New: store.Entry{Node: to.ID, Pinned: true}}}
	if err := t.swap(pin); err != nil || pin[0].Done || pin[0].Found == pin[0].New {
		return err
	}
	return errMeanwhile
}
