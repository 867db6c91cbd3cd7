package rebalance

import (
	"errors"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/groupindex"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// groupSlack is the part of its share of the groups by which a node may be off before empty groups are moved.
const groupSlack = 100

// groupUnload is the unloading of one node of a grouped pool, from one scan.
type groupUnload struct {
	*job
	from    store.Node
	conn    *node.Conn
	index   *groupindex.Index
	listed  []store.Unit // the groups that the scan found keys of, sorted
	largest int64        // the bytes over which a rebalance leaves a group
	tags    *keyspace.TagCounter
	queue   []keyspace.Unit
	queued  int // keys
}

// unloadGroups sends whole groups for as long as they fit, and makes up the rest with single keys. So
// overrides are needed for less than a group a node. Empty groups go too, since they decide where new keys land.
func (j *job) unloadGroups(from store.Node) error {
	counts, err := j.countGroups(from)
	if err != nil {
		return err
	}
	if j.quota(from) <= 0 && !j.plan.isDrain() && (counts.isLevel() || counts.share(from.Name).excess() <= 0) {
		return nil
	}
	u := &groupUnload{job: j, from: from}
	usual := j.plan.share(from.Name).bytes / max(counts.share(from.Name).Load, 1)
	u.largest = max(j.MaxBytes, 4*usual)
	if u.conn, err = j.m.Dial(j.ctx, from); err != nil {
		return err
	}
	defer u.conn.Close()
	u.tags = &keyspace.TagCounter{Naming: j.m.Naming, Conn: u.conn}
	if u.index, err = groupindex.New(j.m, u.conn); err != nil {
		return env.NodeError(from, err)
	}
	defer u.index.Close()
	if err := u.index.ScanAll(); err != nil {
		return env.NodeError(from, err)
	}
	u.listed = slices.Sorted(slices.Values(u.index.EndScan()))
	for _, phase := range []func() error{u.sendWhole, u.sendEmpty, u.sendNames} {
		if err := phase(); err != nil && !errors.Is(err, errBalanced) {
			return err
		}
		u.queue, u.queued = nil, 0
	}
	return u.index.Verify(j.ctx, from)
}

func (j *job) quota(from store.Node) int64 {
	_, quota := j.plan.destination(from.Name)
	return quota
}

// countGroups returns a plan whose loads are the numbers of groups, of one node and of those that can take its groups.
func (j *job) countGroups(from store.Node) (*plan, error) {
	table, _, err := j.m.ReadTable(j.ctx)
	if err != nil {
		return nil, err
	}
	counts := table.GroupCounts()
	p := &plan{shares: slices.Clone(j.plan.shares), draining: j.plan.draining}
	p.shares = slices.DeleteFunc(p.shares, func(s Share) bool { return s.full && s.Name != from.Name })
	for i := range p.shares {
		p.shares[i].Load = int64(counts[p.shares[i].node.ID])
	}
	setTargets(p.shares)
	return p, nil
}

func (p *plan) isLevel() bool {
	return !slices.ContainsFunc(p.shares, func(s Share) bool { return max(s.excess(), -s.excess()) > s.Target/groupSlack })
}

// sendWhole sends groups that have keys.
func (u *groupUnload) sendWhole() error {
	table, _, err := u.m.ReadTable(u.ctx)
	if err != nil {
		return err
	}
	for _, g := range u.listed {
		if table.Entry(g).Node != u.from.ID {
			continue
		}
		keys, err := u.index.Keys(g)
		if err != nil {
			return err
		}
		keys = slices.DeleteFunc(keys, func(key string) bool {
			name, _ := u.m.UnitOf(key)
			return table.Overridden(name)
		})
		if !u.plan.isDrain() && !u.plan.byBytes && int64(len(keys)) > u.quota(u.from) { // not worth measuring
			continue
		}
		if err := u.enqueue(keyspace.Unit{ID: g, Keys: keys}); err != nil {
			return err
		}
	}
	return u.flush()
}

// sendEmpty levels the nodes' numbers of groups, with those that the scan found no key of.
func (u *groupUnload) sendEmpty() error {
	counts, err := u.countGroups(u.from)
	if err != nil || counts.isLevel() {
		return err
	}
	var empty []keyspace.Unit
	for g, e := range u.m.Mirror.Copy().Table.All() {
		if _, hasKeys := slices.BinarySearch(u.listed, g); group.IsGroup(g) && !hasKeys && e == (store.Entry{Node: u.from.ID}) {
			empty = append(empty, keyspace.Unit{ID: g, Entry: e})
		}
	}
	for len(empty) > 0 {
		to, quota := counts.destination(u.from.Name)
		if quota <= 0 {
			return nil
		}
		count := min(int(quota), len(empty), protocol.MaxBatchUnits)
		b := protocol.Batch{From: u.from, Units: empty[:count], List: u.index.List}
		switch err := u.moveBatch(b, u.plan.share(to.Name)); {
		case errors.Is(err, protocol.ErrNoWrites):
			u.plan.share(to.Name).full = true
		case err != nil:
			return err
		default:
			empty = empty[count:]
		}
		if counts, err = u.countGroups(u.from); err != nil {
			return err
		}
	}
	return nil
}

// sendNames sends single keys and tags. A drain has only those with an override left.
func (u *groupUnload) sendNames() error {
	if u.OnlyGroups || u.quota(u.from) <= 0 {
		return nil
	}
	table, _, err := u.m.ReadTable(u.ctx)
	if err != nil {
		return err
	}
	for _, g := range u.listed {
		keys, err := u.index.Keys(g)
		if err != nil {
			return err
		}
		for _, unit := range keyspace.ByUnit(keys, u.m.UnitsOf(keys)) {
			if table.Entry(unit.ID).Node != u.from.ID || u.plan.isDrain() && !table.Overridden(unit.ID) {
				continue
			}
			if err := u.enqueue(unit); err != nil {
				return err
			}
		}
	}
	return u.flush()
}

func (u *groupUnload) enqueue(unit keyspace.Unit) error {
	if len(unit.Keys) == 0 {
		return nil
	}
	u.queue = append(u.queue, unit)
	u.queued += len(unit.Keys)
	if u.queued < 2*protocol.MaxBatchUnits {
		return nil
	}
	return u.flush()
}

// flush measures the queue, and sends as much of it as should go.
func (u *groupUnload) flush() error {
	units := u.queue
	u.queue, u.queued = nil, 0
	if err := keyspace.ReadSizes(u.conn, units); err != nil {
		return env.NodeError(u.from, err)
	}
	var plain, others []keyspace.Unit
	for _, unit := range units {
		if group.IsGroup(unit.ID) && !u.plan.isDrain() && (unit.Bytes > u.largest || unit.Largest > u.MaxBytes) {
			continue // its smaller keys may go singly
		}
		if err := u.refuseSplit(unit); err != nil {
			return env.NodeError(u.from, err)
		}
		if _, alone := u.m.UnitOf(unit.Keys[0]); alone && !group.IsGroup(unit.ID) {
			plain = append(plain, unit)
		} else {
			others = append(others, unit)
		}
	}
	if err := u.send(protocol.Batch{From: u.from}, plain); err != nil {
		return err
	}
	return u.send(protocol.Batch{From: u.from, List: u.index.List}, others)
}

// refuseSplit fails if the unit has a key that scripts may need beside others with the same text in braces. Groups part
// such keys from the start, so that is taken to be so only of a key that was gathered, or once a script has declared one.
func (u *groupUnload) refuseSplit(unit keyspace.Unit) error {
	gathered := u.m.Mirror.Copy().Table.Entry(unit.ID).Pinned && (u.plan.isDrain() || u.Pinned)
	if u.SplitTags || !gathered && !u.m.LooseTags.Load() {
		return nil
	}
	for i := range unit.Keys {
		if err := u.tags.RefuseSplit([]keyspace.Unit{{Keys: unit.Keys[i : i+1]}}); err != nil {
			return err
		}
	}
	return nil
}
