package rebalance

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/groupindex"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

var errBalanced = errors.New("the node is down to its share")

// unload moves keys off a node until it is down to its share, or all that can go have gone.
func (j *job) unload(from store.Node) error {
	if j.grouped {
		return j.unloadGroups(from)
	}
	for {
		if _, quota := j.plan.destination(from.Name); quota <= 0 {
			return nil
		}
		before := j.result.Moved
		incomplete, err := j.scanAndSend(from)
		if err != nil || !incomplete || j.result.Moved == before {
			return err
		}
	}
}

// scanAndSend scans a node once. Plain keys leave as they are found, and groups once
// the scan has shown all their keys. It reports whether some groups need another scan.
func (j *job) scanAndSend(from store.Node) (incomplete bool, err error) {
	c, err := j.m.Dial(j.ctx, from)
	if err != nil {
		return false, err
	}
	defer c.Close()
	index, err := groupindex.New(j.m, c)
	if err != nil {
		return false, env.NodeError(from, err)
	}
	defer index.Close()
	err = j.sendPlain(from, c, index)
	if err == nil {
		err = j.sendGroups(from, c, index)
	}
	if err != nil && !errors.Is(err, errBalanced) {
		return false, err
	}
	return err == nil && index.Overflowed(), index.Verify(j.ctx, from)
}

// sendPlain moves one batch while it finds and measures the next.
func (j *job) sendPlain(from store.Node, c *node.Conn, index *groupindex.Index) (err error) {
	sending, failed := errgroup.WithContext(j.ctx)
	sending.SetLimit(1)
	var found []keyspace.Unit
	tags := &keyspace.TagCounter{Naming: j.m.Naming, Conn: c}
	cursor := &keyspace.Cursor{Conn: c}
	for err == nil && failed.Err() == nil && (!cursor.Done() || len(found) > 0) {
		if !cursor.Done() && len(found) < protocol.MaxBatchUnits {
			found, err = index.ScanPage(cursor, found)
			continue
		}
		units := slices.Clip(found[:min(len(found), protocol.MaxBatchUnits)])
		found = found[len(units):]
		err = keyspace.ReadSizes(c, units)
		if err == nil && !j.SplitTags {
			err = tags.RefuseSplit(units)
		}
		if err != nil {
			break
		}
		// The scan waits until the move starts to mark. Before that the move needs the node, and would queue behind the scan.
		marking := make(chan struct{})
		resume := sync.OnceFunc(func() { close(marking) })
		sending.Go(func() error {
			defer resume()
			if err := failed.Err(); err != nil {
				return err
			}
			return j.send(protocol.Batch{From: from, OnMark: resume}, units)
		})
		<-marking
	}
	return cmp.Or(sending.Wait(), env.NodeError(from, err), j.ctx.Err())
}

func (j *job) sendGroups(from store.Node, c *node.Conn, index *groupindex.Index) error {
	for ids := range slices.Chunk(index.EndScan(), protocol.MaxBatchUnits) {
		units := make([]keyspace.Unit, len(ids))
		for i, id := range ids {
			keys, err := index.Keys(id)
			if err != nil {
				return err
			}
			units[i] = keyspace.Unit{ID: id, Keys: keys}
		}
		if err := keyspace.ReadSizes(c, units); err != nil {
			return env.NodeError(from, err)
		}
		if err := j.send(protocol.Batch{From: from, List: index.List}, units); err != nil {
			return err
		}
	}
	return nil
}

// send moves as many of the units as should go. Each batch is b, with a destination and some of them filled in.
func (j *job) send(b protocol.Batch, units []keyspace.Unit) error {
	// A mark checks the entry anyway, so guessing it is safe, and saves a read.
	for i := range units {
		units[i].Entry = store.Entry{Node: b.From.ID}
	}
	if j.readEntries {
		if err := keyspace.ReadEntries(j.ctx, j.m, units); err != nil {
			return err
		}
	}
	units = slices.DeleteFunc(units, func(u keyspace.Unit) bool { return !j.mayLeave(b.From, u) })
	var refusal error
	for len(units) > 0 {
		if time.Since(j.measured) > time.Second { // clients are writing too
			if err := j.measure(); err != nil {
				return err
			}
		}
		to, quota := j.plan.destination(b.From.Name)
		if to == nil && j.plan.isDrain() {
			return cmp.Or(refusal, j.noDestination())
		}
		if quota <= 0 {
			return errBalanced
		}
		if refusal = protocol.CheckRoom(to.node, to.room, units[0].Bytes, j.Evict); refusal != nil {
			if !j.plan.isDrain() {
				return refusal
			}
			to.full = true
			continue
		}
		maxBytes := min(protocol.Capacity(to.room), protocol.MaxBatchBytes)
		maxKeys := min(max(j.Rate/10, 1), protocol.MaxBatchUnits) // a tenth of a second's worth
		candidates := units[:j.mayShareBatch(units)]
		var rest []keyspace.Unit
		b.Units, rest = j.plan.nextBatch(candidates, quota, maxBytes, maxKeys)
		units = units[len(candidates)-len(rest):]
		if len(b.Units) == 0 {
			continue
		}
		if err := j.moveBatch(b, to); errors.Is(err, protocol.ErrNoRoom) && to.room.Free != node.Unlimited {
			to.room.Free /= 2 // it has less than was measured
			units = slices.Concat(b.Units, units)
			continue
		} else if errors.Is(err, protocol.ErrNoWrites) && j.plan.isDrain() {
			to.full = true
			refusal = err
			units = slices.Concat(b.Units, units)
			continue
		} else if err != nil {
			return err
		}
		if stayed := slices.DeleteFunc(b.Units, func(u keyspace.Unit) bool { return u.Moved }); len(stayed) > 0 && !j.readEntries {
			j.readEntries = true
			return j.send(b, slices.Concat(stayed, units))
		}
	}
	return nil
}

// mayShareBatch returns how many of the first units may go together. A large one goes alone.
func (j *job) mayShareBatch(units []keyspace.Unit) int {
	if i := slices.IndexFunc(units, func(u keyspace.Unit) bool { return protocol.IsLarge(j.m.Tuning, u) }); i >= 0 {
		return max(i, 1)
	}
	return len(units)
}

// noDestination says why a drain has nowhere to send keys.
func (j *job) noDestination() error {
	const problem = "no other node can take keys"
	for _, s := range j.plan.shares {
		if s.full && s.Name != j.plan.draining {
			return fmt.Errorf("%s: node %s is full, or refuses writes", problem, s.Name)
		}
	}
	if j.leftOut != nil {
		return fmt.Errorf("%s: %w", problem, j.leftOut)
	}
	return errors.New(problem)
}

// mayLeave reports whether the node owns a unit, and this job may move it. It counts those that a rebalance passes over.
func (j *job) mayLeave(from store.Node, u keyspace.Unit) bool {
	switch {
	case u.Entry.Node != from.ID || u.Entry.Mark != 0:
	case j.plan.isDrain():
		return true
	case u.Entry.Pinned && !j.Pinned:
		j.result.Pinned++
	case u.Bytes > j.MaxBytes && (!j.grouped || !group.IsGroup(u.ID)): // a group has been judged by the others' size
		j.result.Add(report.Finding{Kind: report.Skipped, Key: u.Keys[0], Node: from.Name, Bytes: u.Bytes})
	default:
		return true
	}
	return false
}

// moveBatch moves a batch in a session of its own, reports it, and then waits as long as the rate requires.
func (j *job) moveBatch(b protocol.Batch, to *Share) error {
	b.To = to.node
	b.Evict = j.Evict
	b.Lend = true
	err := j.m.HoldReady(j.ctx, func(s *protocol.Session) error {
		keys, err := s.Move(b)
		j.result.Moved += int64(len(keys))
		return err
	})
	if err != nil {
		return err
	}
	from := j.plan.share(b.From.Name)
	for _, u := range b.Units {
		if !u.Moved {
			continue
		}
		if u.Bytes > j.MaxBytes {
			j.result.Add(report.Finding{Kind: report.Oversized, Key: u.Keys[0], Node: b.From.Name, Bytes: u.Bytes})
		}
		j.plan.transfer(u, from, to)
		j.movedLoad += j.plan.loadOf(u)
	}
	status := report.Moving{Job: "rebalance", Proxy: j.m.Name, From: b.From.Name, To: to.Name, Done: j.movedLoad, Total: max(j.result.Planned, j.movedLoad)}
	if j.plan.isDrain() {
		status.Job = "drain"
	}
	j.m.Reporter.Report(status)
	j.progress("moving "+j.result.Measure, status.Done, status.Total)
	due := j.started.Add(time.Duration(float64(j.result.Moved) / float64(j.Rate) * float64(time.Second)))
	wakeup.Sleep(j.ctx, time.Until(due), nil)
	return j.ctx.Err()
}
