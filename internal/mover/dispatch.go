package mover

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

var errLevel = errors.New("the node is down to its share")

func (l *leveller) send(c *node.Conn, from store.Node, parcels []parcel, list lister) error {
	if err := weigh(c, parcels); err != nil {
		return onNode(from, err)
	}
	return l.dispatch(from, parcels, list)
}

// dispatch moves as many of the weighed parcels as should go, a batch a tenure.
func (l *leveller) dispatch(from store.Node, parcels []parcel, list lister) error {
	// A mark checks the entry anyway, so guessing it is safe, and saves a read.
	for i := range parcels {
		parcels[i].entry = store.Entry{Node: from.ID}
	}
	if l.wary {
		if err := l.address(l.ctx, parcels); err != nil {
			return err
		}
	}
	var refusal error
	for parcels = l.movable(from, parcels); len(parcels) > 0; {
		if time.Since(l.measured) > time.Second { // clients are writing too
			if err := l.measure(); err != nil {
				return err
			}
		}
		to, room := l.route(from)
		if to == nil && l.draining != "" {
			return cmp.Or(refusal, errors.New("no other node can take keys"))
		}
		if room <= 0 {
			return errLevel
		}
		if refusal = checkRoom(to.node, to.room, parcels[0].bytes, l.Evict); refusal != nil {
			if l.draining == "" {
				return refusal
			}
			to.full = true
			continue
		}
		var batch []parcel
		if batch, parcels = l.pack(parcels, room, min(fits(to.room), batchBytes)); len(batch) == 0 {
			continue
		}
		if err := l.carry(from, to, batch, list); errors.Is(err, errNoRoom) && to.room.Free != node.Unlimited {
			to.room.Free /= 2 // it has less than was measured
			parcels = slices.Concat(batch, parcels)
			continue
		} else if err != nil {
			return err
		}
		if stayed := slices.DeleteFunc(batch, func(p parcel) bool { return p.moved }); len(stayed) > 0 && !l.wary {
			l.wary = true
			return l.dispatch(from, slices.Concat(stayed, parcels), list)
		}
	}
	return nil
}

// movable keeps the parcels that the node owns and that may leave.
func (l *leveller) movable(from store.Node, parcels []parcel) []parcel {
	return slices.DeleteFunc(parcels, func(p parcel) bool {
		switch {
		case p.entry.Node != from.ID || p.entry.Mark != 0:
		case l.draining != "":
			return false
		case p.entry.Pinned && !l.Pinned:
			l.report.Pinned++
		case p.bytes > l.MaxBytes:
			l.report.add(Finding{Kind: Skipped, Key: p.keys[0], Node: from.Name, Bytes: p.bytes})
		default:
			return false
		}
		return true
	})
}

// address reads the parcels' entries.
func (m *Mover) address(ctx context.Context, parcels []parcel) error {
	units := make([]store.Unit, len(parcels))
	for i, p := range parcels {
		units[i] = p.unit
	}
	entries, err := m.store.Peek(ctx, units)
	for i, e := range entries {
		parcels[i].entry = e
	}
	return err
}

// pack takes a batch that fits the room. A rebalance passes over a unit that
// alone does not fit; a drain must take it.
func (l *leveller) pack(parcels []parcel, room, mostBytes int64) (batch, rest []parcel) {
	var load, bytes int64
	keys, most := 0, min(max(l.Rate/10, 1), moveUnits)
	for i, p := range parcels {
		load, bytes, keys = load+l.loadOf(p), bytes+p.bytes, keys+max(len(p.keys), 1)
		switch {
		case i == 0 && load > room && l.draining == "":
			return nil, parcels[1:]
		case i > 0 && (load > room || bytes > mostBytes || keys > most):
			return parcels[:i], parcels[i:]
		}
	}
	return parcels, nil
}

func (l *leveller) loadOf(p parcel) int64 {
	if l.Bytes {
		return p.bytes
	}
	return int64(len(p.keys))
}

func (l *leveller) carry(from store.Node, to *Share, batch []parcel, list lister) error {
	err := l.holdReady(l.ctx, func(t *tenure) error {
		t.onMark = l.onMark
		t.evict = l.Evict
		keys, err := t.move(from, to.node, batch, list)
		l.report.Moved += int64(len(keys))
		return err
	})
	if err != nil {
		return err
	}
	source := l.share(from.Name)
	for _, p := range batch {
		if !p.moved {
			continue
		}
		if p.bytes > l.MaxBytes {
			l.report.add(Finding{Kind: Oversized, Key: p.keys[0], Node: from.Name, Bytes: p.bytes})
		}
		if to.room.Free != node.Unlimited {
			to.room.Free -= p.bytes
		}
		load := l.loadOf(p)
		source.Load, to.Load, l.carried = source.Load-load, to.Load+load, l.carried+load
	}
	notice := Moving{Job: "rebalance", Proxy: l.Name, From: from.Name, To: to.Name, Done: l.carried, Total: max(l.report.Planned, l.carried)}
	if l.draining != "" {
		notice.Job = "drain"
	}
	l.Reporter.Report(notice)
	l.progress("moving "+l.report.Measure, notice.Done, notice.Total)
	due := l.started.Add(time.Duration(float64(l.report.Moved) / float64(l.Rate) * float64(time.Second)))
	return sleep(l.ctx, time.Until(due))
}
