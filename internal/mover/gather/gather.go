// Package gather owns the moves that pin units: a gather, which brings a command's keys to one node, and an
// operator's move of one key. It picks the destination and sets pins, and leaves the moving to the protocol.
package gather

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/groupindex"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

const defaultMaxBytes = 16 << 20

// Refusal says why some keys cannot be brought together, and what to do about it.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// Request asks for keys to be brought to one node.
type Request struct {
	Keys     []string
	Prefer   uint32 // the node to use if there is a choice, or 0
	MaxBytes int64  // the most to move; 0 is defaultMaxBytes
	KeepTags bool   // the pool's scripts use keys with loose tags, so such a key stays beside the others with its tag
	Then     func() // is called while the keys are together and no other mover can part them
}

// holder is a node that has some of a request's units, and so may be the destination.
type holder struct {
	node   store.Node
	units  []keyspace.Unit
	group  string // a key of a unit that is not plain, if there is one
	tagged string // a key that shares a loose tag with another key there, if there is one
	bytes  int64
	open   bool // it is active and clean, and takes writes
	room   node.Room
}

// Run moves plain keys to the node of a group, or else to the node that has
// most of their bytes, and pins them all. It passes over absent units.
func Run(ctx context.Context, m *protocol.Manager, r Request) error {
	return m.HoldServing(ctx, func(s *protocol.Session) error {
		holders, err := findHolders(s, r.Keys)
		if err == nil && len(holders) > 1 {
			err = join(s, holders, r)
		}
		if err == nil {
			r.Then()
		}
		return err
	})
}

func findHolders(s *protocol.Session, keys []string) (holders []*holder, err error) {
	var units []keyspace.Unit
	seen := map[store.Unit]bool{}
	for i, id := range s.UnitsOf(keys) {
		if !seen[id] {
			seen[id] = true
			units = append(units, keyspace.Unit{ID: id, Keys: keys[i : i+1]})
		}
	}
	if err := keyspace.ReadEntries(s.Ctx, s, units); err != nil {
		return nil, err
	}
	byID := map[uint32]*holder{}
	for _, u := range units {
		n, live := s.Nodes().ByID(u.Entry.Node)
		if !live || u.Entry.Mark != 0 { // absent, parked or in conflict, which the command will be told
			continue
		}
		if byID[n.ID] == nil {
			byID[n.ID] = &holder{node: n}
			holders = append(holders, byID[n.ID])
		}
		h := byID[n.ID]
		h.units = append(h.units, u)
		if _, plain := s.UnitOf(u.Keys[0]); !plain {
			h.group = u.Keys[0]
		}
	}
	return holders, nil
}

func join(s *protocol.Session, holders []*holder, r Request) error {
	for _, h := range holders {
		if err := s.Conns.Use(h.node, func(c *node.Conn) error { return h.measure(c, s.Naming, r.KeepTags) }); err != nil {
			return err
		}
	}
	if err := rank(holders, r); err != nil {
		return err
	}
	to := holders[0]
	var leaving []store.Unit
	for _, from := range holders[1:] {
		for _, u := range from.units {
			leaving = append(leaving, u.ID)
		}
	}
	if err := s.RoomForOverrides(leaving); err != nil { // before any has moved
		return err
	}
	for _, from := range holders[1:] {
		for _, units := range batches(s.Tuning, from.units) {
			// A full cache evicts for a command's keys, as it would for the command's own write.
			if _, err := s.Move(protocol.Batch{From: from.node, To: to.node, Units: units, Pin: true, Evict: true}); err != nil {
				return err
			}
		}
	}
	s.Counters.Gathers.Add(1)
	var pins []store.Swap
	for _, u := range to.units {
		if !u.Entry.Pinned {
			pins = append(pins, pin(u.ID, to.node))
		}
	}
	if err := s.Swap(pins); !errors.Is(err, protocol.ErrOverrideLimit) { // the keys are together all the same
		return err
	}
	return nil
}

// batches gives each large unit a batch of its own.
func batches(t env.Tuning, units []keyspace.Unit) (all [][]keyspace.Unit) {
	var small []keyspace.Unit
	for _, u := range units {
		if protocol.IsLarge(t, u) {
			all = append(all, []keyspace.Unit{u})
		} else {
			small = append(small, u)
		}
	}
	return slices.AppendSeq(all, slices.Chunk(small, protocol.CallSize))
}

func pin(u store.Unit, n store.Node) store.Swap {
	return store.Swap{Unit: u, Old: store.Entry{Node: n.ID}, New: store.Entry{Node: n.ID, Pinned: true}}
}

func (h *holder) measure(c *node.Conn, naming store.Naming, keepTags bool) (err error) {
	if err := keyspace.ReadSizes(c, h.units); err != nil {
		return err
	}
	h.bytes = keyspace.TotalBytes(h.units)
	refusal := c.CheckWrites()
	if refusal != nil && !node.IsReply(refusal) {
		return refusal
	}
	h.open = h.node.State == store.Active && c.RunID == h.node.RunID && refusal == nil
	if h.room, err = c.Room(); err != nil || !keepTags {
		return err
	}
	h.tagged, err = (&keyspace.TagCounter{Naming: naming, Conn: c}).FirstShared(h.units)
	return err
}

// rank sorts two or more holders so that the destination is first. It refuses if the others' keys may not move.
func rank(holders []*holder, r Request) error {
	var total int64
	for _, h := range holders {
		total += h.bytes
	}
	hasRoom := func(h *holder) bool { return total-h.bytes <= protocol.Capacity(h.room) }
	slices.SortStableFunc(holders, func(a, b *holder) int {
		return cmp.Or(trueFirst(a.group != "", b.group != ""), trueFirst(a.tagged != "", b.tagged != ""),
			trueFirst(a.open, b.open), trueFirst(hasRoom(a), hasRoom(b)),
			trueFirst(a.node.ID == r.Prefer, b.node.ID == r.Prefer), cmp.Compare(b.bytes, a.bytes))
	})
	to, next := holders[0], holders[1]
	switch limit := cmp.Or(r.MaxBytes, defaultMaxBytes); {
	case next.group != "":
		return Refusal(fmt.Sprintf("%s and %s have different hash tags or pin_prefixes, on different nodes; give them the same one",
			printable.Key(to.group), printable.Key(next.group)))
	case next.tagged != "":
		return Refusal(keyspace.SplitWarning(next.tagged))
	case total-to.bytes > limit:
		return Refusal(fmt.Sprintf("bringing the keys together would move %d bytes, and gather_max_bytes is %d; raise it, or give them one hash tag",
			total-to.bytes, limit))
	}
	return nil
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

var errBusy = errors.New("the key is being moved by another job; try again")

// MoveKey takes a key, with the rest of its unit, to the named node. It pins the unit there, so that a rebalance leaves it.
func MoveKey(ctx context.Context, m *protocol.Manager, key, name string, consent protocol.Consent) error {
	nodes, err := m.Topology(ctx)
	if err != nil {
		return err
	}
	to, _ := nodes.Named(name)
	if to.State != store.Active {
		return fmt.Errorf("the pool has no active node named %q", name)
	}
	id, plain := m.UnitOf(key)
	units := []keyspace.Unit{{ID: id, Keys: []string{key}}}
	if err := keyspace.ReadEntries(ctx, m, units); err != nil {
		return err
	}
	from, placed := nodes.ByID(units[0].Entry.Node)
	switch {
	case !placed:
		return fmt.Errorf("the pool has no key %s", printable.Key(key))
	case units[0].Entry.Mark == store.Conflicted:
		return fmt.Errorf("key %s has two values; pick one with `ideaproxy resolve`", printable.Key(key))
	case units[0].Entry.Mark != 0:
		return errBusy
	}
	c, err := m.Dial(ctx, from)
	if err != nil {
		return err
	}
	defer c.Close()
	b := protocol.Batch{From: from, To: to, Units: units, Pin: true, Evict: consent.Evict, Lend: true}
	var index *groupindex.Index
	switch {
	case from.ID == to.ID && !m.Grouped():
	case !plain:
		if index, err = groupindex.OfUnits(m, c, id); err != nil {
			return env.NodeError(from, err)
		}
		defer index.Close()
		if units[0].Keys, err = index.Keys(id); err != nil {
			return err
		}
		b.List = index.List
		m.Reached(env.Listed)
	case !consent.SplitTags && from.ID != to.ID:
		if err := (&keyspace.TagCounter{Naming: m.Naming, Conn: c}).RefuseSplit(units); err != nil {
			return env.NodeError(from, err)
		}
	}
	if err := keyspace.ReadSizes(c, units); err != nil {
		return env.NodeError(from, err)
	}
	if m.Grouped() && units[0].Bytes == 0 && !m.Mirror.Copy().Table.Overridden(id) { // every key has a place, so the entry does not tell
		return fmt.Errorf("the pool has no key %s", printable.Key(key))
	}
	if err := m.HoldReady(ctx, func(s *protocol.Session) error { return moveAndPin(s, b) }); err != nil || index == nil {
		return err
	}
	return index.Verify(ctx, from)
}

// moveAndPin succeeds only if the batch's one unit ends up pinned on the destination.
func moveAndPin(s *protocol.Session, b protocol.Batch) error {
	if b.From.ID != b.To.ID {
		if _, err := s.Move(b); err != nil {
			return err
		}
	}
	swaps := []store.Swap{pin(b.Units[0].ID, b.To)}
	switch err := s.Swap(swaps); {
	case err != nil || swaps[0].Found == swaps[0].New:
		return err
	case !swaps[0].Done:
		return errBusy
	case s.Grouped(): // so that the pin outlasts the directory, as a move's does
		return s.Seals.CatchUp(b.To)
	}
	return nil
}
