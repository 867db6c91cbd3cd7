package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// DefaultGatherBytes is the most that one gather moves, unless told otherwise.
const DefaultGatherBytes = 16 << 20

// Apart says why some keys cannot be brought together, and what to do about it.
type Apart string

func (a Apart) Error() string { return string(a) }

// Gather is a request to bring keys to one node.
type Gather struct {
	Keys     []string
	Prefer   uint32 // the node to use if there is a choice, or 0
	MaxBytes int64  // 0 is DefaultGatherBytes
	// KeepTags is for a pool whose scripts use keys with loose tags: such a key stays beside the others with its tag.
	KeepTags bool
	// Then is called while the keys are together and no other mover can part them.
	Then func()
}

// Gather moves plain keys to the node of a group, or else to the node that has
// most of their bytes, and pins them all. It passes over absent units.
func (m *Mover) Gather(ctx context.Context, g Gather) error {
	return m.holdReady(ctx, func(t *tenure) error {
		if err := t.settle(); err != nil {
			return err
		}
		piles, err := t.piles(g.Keys)
		if err != nil {
			return err
		}
		if len(piles) > 1 {
			if err := t.join(piles, g); err != nil {
				return err
			}
		}
		g.Then()
		return nil
	})
}

// pile is those of a gather's units that are on one node.
type pile struct {
	node    store.Node
	parcels []parcel
	group   string // a key of a unit that is not plain, if there is one
	tagged  string // or else one that shares a loose tag with another key there
	bytes   int64
	open    bool
	room    node.Room
}

func (t *tenure) piles(keys []string) ([]*pile, error) {
	var parcels []parcel
	seen := map[store.Unit]bool{}
	for i, u := range t.units(keys) {
		if !seen[u] {
			seen[u], parcels = true, append(parcels, parcel{unit: u, keys: keys[i : i+1], pin: true})
		}
	}
	if err := t.address(t.ctx, parcels); err != nil {
		return nil, err
	}
	var piles []*pile
	for _, p := range parcels {
		n, live := t.lease.Nodes.ByID(p.entry.Node)
		if !live || p.entry.Mark != 0 { // in conflict, which the command will be told
			continue
		}
		at := slices.IndexFunc(piles, func(o *pile) bool { return o.node.ID == n.ID })
		if at < 0 {
			at, piles = len(piles), append(piles, &pile{node: n})
		}
		piles[at].parcels = append(piles[at].parcels, p)
		if _, plain := t.unit(p.keys[0]); !plain {
			piles[at].group = p.keys[0]
		}
	}
	return piles, nil
}

func (t *tenure) join(piles []*pile, g Gather) error {
	var total int64
	for _, p := range piles {
		c, err := t.conn(p.node)
		if err != nil {
			return err
		}
		if err := weigh(c, p.parcels); err != nil {
			return onNode(p.node, err)
		}
		for _, parcel := range p.parcels {
			p.bytes += parcel.bytes
		}
		p.open = p.node.State == store.Active && c.RunID == p.node.RunID
		total += p.bytes
		if p.room, err = c.Room(); err != nil {
			return onNode(p.node, err)
		}
		if g.KeepTags {
			if err := p.findTagged(&census{naming: t.Naming, conn: c}); err != nil {
				return onNode(p.node, err)
			}
		}
	}
	roomy := func(p *pile) bool { return total-p.bytes <= fits(p.room) }
	slices.SortStableFunc(piles, func(a, b *pile) int {
		return cmp.Or(first(a.group != "", b.group != ""), first(a.tagged != "", b.tagged != ""),
			first(a.open, b.open), first(roomy(a), roomy(b)),
			first(a.node.ID == g.Prefer, b.node.ID == g.Prefer), cmp.Compare(b.bytes, a.bytes))
	})
	target, others := piles[0], piles[1:]
	if others[0].group != "" {
		return Apart(fmt.Sprintf("%s and %s have different hash tags or pin_prefixes, on different nodes; give them the same one",
			printable.Key(target.group), printable.Key(others[0].group)))
	}
	if others[0].tagged != "" {
		return Apart(fmt.Sprintf("moving %s would part it from keys with the same text in braces, which scripts may need beside it; %s",
			printable.Key(others[0].tagged), tagCure))
	}
	bytes := total - target.bytes
	if limit := cmp.Or(g.MaxBytes, DefaultGatherBytes); bytes > limit {
		return Apart(fmt.Sprintf("bringing the keys together would move %d bytes, and gather_max_bytes is %d; raise it, or give them one hash tag", bytes, limit))
	}
	t.evict = true // a full cache makes room for a command's keys as it does for its write
	for _, p := range others {
		for batch := range slices.Chunk(p.parcels, batchUnits) {
			if _, err := t.move(p.node, target.node, batch, nil); err != nil {
				return err
			}
		}
	}
	t.Tally.Gathers.Add(1)
	var pins []store.Swap
	for _, p := range target.parcels {
		if !p.entry.Pinned {
			pins = append(pins, store.Swap{Unit: p.unit, Old: p.entry, New: store.Entry{Node: p.entry.Node, Pinned: true}})
		}
	}
	return t.swap(pins)
}

func (p *pile) findTagged(tags *census) error {
	for _, parcel := range p.parcels {
		shares, err := tags.sharesTag(parcel.keys[0])
		if shares {
			p.tagged = parcel.keys[0]
		}
		if shares || err != nil {
			return err
		}
	}
	return nil
}

// first orders true before false.
func first(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// Passing reports whether a failure may well be gone at the next try.
func Passing(err error) bool {
	return errors.Is(err, ErrDirty) || errors.Is(err, store.ErrDeposed) || errors.Is(err, store.ErrStale) || errors.Is(err, store.ErrRebuilding)
}
