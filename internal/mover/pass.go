package mover

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/store"
)

// pass scans a node once. Plain keys leave as they are found, and groups once
// the scan has shown all their keys. It reports whether it left groups out.
func (l *leveller) pass(from store.Node) (missed bool, err error) {
	c, err := l.look(l.ctx, from)
	if err != nil {
		return false, err
	}
	defer c.Close()
	x, err := l.newIndex(c)
	if err != nil {
		return false, onNode(from, err)
	}
	err = l.sendPlain(x, from)
	if err == nil {
		x.closed = true
		l.reached(Listed)
		err = l.sendGroups(x, from)
	}
	if err != nil && !errors.Is(err, errLevel) {
		return false, err
	}
	return x.missed && err == nil, x.verify(l.ctx, from)
}

// sendPlain moves one batch while it finds and weighs the next.
func (l *leveller) sendPlain(x *index, from store.Node) (err error) {
	sending, failed := errgroup.WithContext(l.ctx)
	sending.SetLimit(1)
	var found []parcel
	tags := &census{naming: l.Naming, conn: x.conn}
	for c := (&cursor{conn: x.conn}); err == nil && failed.Err() == nil && (!c.done() || len(found) > 0); {
		if !c.done() && len(found) < moveUnits {
			found, err = x.page(c, found)
			continue
		}
		batch := slices.Clip(found[:min(len(found), moveUnits)])
		if found, err = found[len(batch):], weigh(x.conn, batch); err != nil {
			break
		}
		if !l.SplitTags {
			if err = tags.check(batch); err != nil {
				break
			}
		}
		// The node has time to spare while the directory marks, and none before.
		marking := make(chan struct{})
		sending.Go(func() error {
			l.onMark = sync.OnceFunc(func() { close(marking) })
			defer l.onMark()
			if err := failed.Err(); err != nil {
				return err
			}
			return l.dispatch(from, batch, nil)
		})
		<-marking
	}
	return cmp.Or(sending.Wait(), onNode(from, err), l.ctx.Err())
}

func (l *leveller) sendGroups(x *index, from store.Node) error {
	for units := range slices.Chunk(slices.Collect(maps.Keys(x.groups)), moveUnits) {
		parcels := make([]parcel, len(units))
		for i, u := range units {
			parcels[i] = parcel{unit: u, keys: x.groups[u]}
		}
		if err := l.send(x.conn, from, parcels, x.list); err != nil {
			return err
		}
	}
	return nil
}
