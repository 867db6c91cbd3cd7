package mover

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// Defaults of MoveOptions.
const (
	DefaultRate     = 100_000
	DefaultMaxBytes = 64 << 20
)

// MoveOptions steer a rebalance or a drain.
type MoveOptions struct {
	DryRun   bool  `json:"dry_run"`
	Rate     int   `json:"rate"`      // most keys a second; 0 is DefaultRate
	MaxBytes int64 `json:"max_bytes"` // a rebalance skips a larger unit and a drain warns of it; 0 is DefaultMaxBytes
	Pinned   bool  `json:"pinned"`    // rebalance only: move gathered units too
	Force    bool  `json:"force"`     // drain only: drop the node and its keys without contacting it
}

// MoveReport is the outcome of a rebalance or a drain.
type MoveReport struct {
	Measure string  `json:"measure"` // of Planned and Nodes: "keys" or "bytes"
	Planned int64   `json:"planned"`
	Moved   int64   `json:"moved"`  // keys
	Pinned  int64   `json:"pinned"` // gathered units that a rebalance passed over
	Nodes   []Share `json:"nodes"`  // as the job left them
	Findings
}

// leveller carries keys from nodes that are over their share to those under it.
type leveller struct {
	*Mover
	MoveOptions
	ctx      context.Context
	progress Progress
	report   MoveReport
	started  time.Time

	draining string // the node to empty, if any
	shares   []Share
	measured time.Time
	carried  int64 // in the report's measure
}

func (m *Mover) newLeveller(ctx context.Context, o MoveOptions, draining string, progress Progress) (*leveller, error) {
	if o.Rate < 0 || o.MaxBytes < 0 {
		return nil, errors.New("rate and max_bytes cannot be negative")
	}
	o.Rate, o.MaxBytes = cmp.Or(o.Rate, DefaultRate), cmp.Or(o.MaxBytes, DefaultMaxBytes)
	l := &leveller{Mover: m, MoveOptions: o, ctx: ctx, progress: progress, started: time.Now(), draining: draining}
	l.report.Measure = "keys"
	if m.Bytes {
		l.report.Measure = "bytes"
	}
	err := l.measure()
	for _, s := range l.shares {
		if draining == "" || s.Name == draining {
			l.report.Planned += max(s.excess(), 0)
		}
	}
	l.report.Nodes = l.shares
	return l, err
}

// Rebalance levels the active nodes. Only what is over a node's share leaves it.
func (m *Mover) Rebalance(ctx context.Context, o MoveOptions, progress Progress) (MoveReport, error) {
	l, err := m.newLeveller(ctx, o, "", progress)
	if err != nil {
		return MoveReport{}, err
	}
	if o.DryRun {
		return l.report, nil
	}
	defer m.Board.Clear()
	for _, s := range slices.Clone(l.shares) {
		if err := l.shed(s.node); err != nil {
			return l.report, err
		}
	}
	return l.finish()
}

func (l *leveller) finish() (MoveReport, error) {
	err := l.measure()
	l.report.Nodes = l.shares
	return l.report, err
}

// shed moves keys off a node until it is down to its share, or all that can go have gone.
func (l *leveller) shed(from store.Node) error {
	for again := true; again; {
		if _, room := l.route(from); room <= 0 {
			return nil
		}
		before := l.report.Moved
		missed, err := l.pass(from)
		if err != nil {
			return err
		}
		again = missed && l.report.Moved > before
	}
	return nil
}

var errLevel = errors.New("the node is down to its share")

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
	if errors.Is(err, errLevel) {
		return false, nil
	}
	return x.missed, err
}

// sendPlain moves one batch while it finds and looks over the next.
func (l *leveller) sendPlain(x *index, from store.Node) error {
	sending, failed := errgroup.WithContext(l.ctx)
	sending.SetLimit(1)
	var found []parcel
	for c := (&cursor{conn: x.conn}); !c.done() || len(found) > 0; {
		var err error
		if c.done() || len(found) >= batchUnits {
			batch := found[:min(len(found), batchUnits)]
			if found, err = found[len(batch):], l.survey(x.conn, from, batch); err == nil {
				sending.Go(func() error {
					if err := failed.Err(); err != nil {
						return err
					}
					return l.dispatch(from, batch, nil)
				})
			}
		} else {
			found, err = x.page(c, found)
			err = onNode(from, err)
		}
		if err = cmp.Or(err, failed.Err()); err != nil {
			return cmp.Or(sending.Wait(), err)
		}
	}
	return sending.Wait()
}

func (l *leveller) sendGroups(x *index, from store.Node) error {
	for units := range slices.Chunk(slices.Collect(maps.Keys(x.groups)), batchUnits) {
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

func (l *leveller) send(c *node.Conn, from store.Node, parcels []parcel, list lister) error {
	if err := l.survey(c, from, parcels); err != nil {
		return err
	}
	return l.dispatch(from, parcels, list)
}

// survey reads the parcels' entries and sizes.
func (l *leveller) survey(c *node.Conn, from store.Node, parcels []parcel) error {
	if err := l.address(l.ctx, parcels); err != nil {
		return err
	}
	return onNode(from, weigh(c, parcels))
}

// dispatch moves as many of the parcels as should go, a batch a tenure.
func (l *leveller) dispatch(from store.Node, parcels []parcel, list lister) (err error) {
	for parcels = l.movable(from, parcels); err == nil && len(parcels) > 0; {
		if time.Since(l.measured) > time.Second { // clients are writing too
			if err := l.measure(); err != nil {
				return err
			}
		}
		to, room := l.route(from)
		if to == nil && l.draining != "" {
			return errors.New("no other node can take keys")
		}
		if room <= 0 {
			return errLevel
		}
		var batch []parcel
		if batch, parcels = l.pack(parcels, room); len(batch) > 0 {
			err = l.carry(from, to, batch, list)
		}
	}
	return err
}

// movable keeps the parcels that the node owns and that may leave.
func (l *leveller) movable(from store.Node, parcels []parcel) []parcel {
	parcels = slices.DeleteFunc(parcels, func(p parcel) bool {
		stays := p.entry.Pinned && !l.Pinned && l.draining == ""
		if stays {
			l.report.Pinned++
		}
		return stays || p.entry.Node != from.ID || p.entry.Mark != 0
	})
	return slices.DeleteFunc(parcels, func(p parcel) bool {
		if p.bytes <= l.MaxBytes {
			return false
		}
		kind := Skipped
		if l.draining != "" {
			kind = Oversized
		}
		l.report.add(Finding{Kind: kind, Key: p.keys[0], Node: from.Name, Bytes: p.bytes})
		return kind == Skipped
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
func (l *leveller) pack(parcels []parcel, room int64) (batch, rest []parcel) {
	var load, bytes int64
	keys, most := 0, min(max(l.Rate/10, 1), batchUnits)
	for i, p := range parcels {
		load, bytes, keys = load+l.loadOf(p), bytes+p.bytes, keys+max(len(p.keys), 1)
		switch {
		case i == 0 && load > room && l.draining == "":
			return nil, parcels[1:]
		case i > 0 && (load > room || bytes > batchBytes || keys > most):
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
		keys, err := t.move(from, to.node, batch, list)
		l.report.Moved += int64(len(keys))
		return err
	})
	if err != nil {
		return err
	}
	source := l.share(from.Name)
	for _, p := range batch {
		load := l.loadOf(p)
		source.Load, to.Load, l.carried = source.Load-load, to.Load+load, l.carried+load
	}
	notice := Moving{Job: "rebalance", Proxy: l.Name, From: from.Name, To: to.Name, Done: l.carried, Total: max(l.report.Planned, l.carried)}
	if l.draining != "" {
		notice.Job = "drain"
	}
	l.Board.Post(notice)
	l.progress("moving "+l.report.Measure, notice.Done, notice.Total)
	due := l.started.Add(time.Duration(float64(l.report.Moved) / float64(l.Rate) * float64(time.Second)))
	return sleep(l.ctx, time.Until(due))
}
