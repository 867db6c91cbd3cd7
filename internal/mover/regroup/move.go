package regroup

import (
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/groupindex"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// outbox collects one node's units by where they are to go, so that each batch is a full one.
type outbox struct {
	*regroup
	from   store.Node
	conn   *node.Conn
	list   protocol.Lister // nil for plain keys
	tags   *keyspace.TagCounter
	queues map[uint32][]keyspace.Unit
}

// sendHome moves a node's keys to where the plan says. A node with more tags than an index holds is scanned again.
func (r *regroup) sendHome(from store.Node) error {
	for {
		before := r.sender.Dropped
		incomplete, err := r.scanAndSend(from)
		if err != nil || !incomplete || r.o.DryRun || r.sender.Dropped == before {
			return err
		}
	}
}

func (r *regroup) scanAndSend(from store.Node) (incomplete bool, err error) {
	c, err := r.m.Dial(r.ctx, from)
	if err != nil {
		return false, err
	}
	defer c.Close()
	index, err := groupindex.New(r.m, c)
	if err != nil {
		return false, env.NodeError(from, err)
	}
	defer index.Close()
	index.Skip = func(u store.Unit) bool { return r.homeOf(u) == from.ID }
	box := &outbox{regroup: r, from: from, conn: c, tags: &keyspace.TagCounter{Naming: r.m.Naming, Conn: c}, queues: map[uint32][]keyspace.Unit{}}
	for cursor := (&keyspace.Cursor{Conn: c}); !cursor.Done(); {
		plain, err := index.ScanPage(cursor, nil)
		if err != nil {
			return false, env.NodeError(from, err)
		}
		if err := box.add(plain...); err != nil {
			return false, err
		}
	}
	if err := box.flush(); err != nil {
		return false, err
	}
	box.list = index.List
	for _, u := range index.EndScan() {
		keys, err := index.Keys(u)
		if err == nil {
			err = box.add(keyspace.Unit{ID: u, Keys: keys})
		}
		if err != nil {
			return false, err
		}
	}
	if err := box.flush(); err != nil {
		return false, err
	}
	return index.Overflowed(), index.Verify(r.ctx, from)
}

func (b *outbox) add(units ...keyspace.Unit) error {
	for _, u := range units {
		b.done += int64(len(u.Keys))
		home := b.homeOf(u.ID)
		if home == b.from.ID {
			continue
		}
		b.queues[home] = append(b.queues[home], u)
		if len(b.queues[home]) == protocol.MaxBatchUnits {
			if err := b.send(home); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *outbox) flush() error {
	for _, n := range b.nodes {
		if err := b.send(n.ID); err != nil {
			return err
		}
	}
	return nil
}

func (b *outbox) send(home uint32) error {
	units := b.queues[home]
	delete(b.queues, home)
	if len(units) == 0 {
		return nil
	}
	if err := keyspace.ReadEntries(b.ctx, b.m, units); err != nil {
		return err
	}
	units = slices.DeleteFunc(units, func(u keyspace.Unit) bool {
		stays := u.Entry.Mark != 0 || u.Entry.Pinned && !b.o.Pinned
		if stays {
			b.result.Overrides++
		}
		return stays || u.Entry.Node != b.from.ID
	})
	if !b.o.SplitTags && b.list == nil {
		if err := b.tags.RefuseSplit(units); err != nil {
			return env.NodeError(b.from, err)
		}
	}
	to, _ := b.nodes.ByID(home)
	return b.sender.Send(b.conn, protocol.Batch{From: b.from, To: to, Units: units, List: b.list})
}

// reportBatch goes by the keys that are expected to move. Those that have come home are scanned again, so a count of the scan would overshoot.
func (r *regroup) reportBatch(b protocol.Batch) {
	total := max(r.keys*int64(len(r.nodes)-1)/int64(len(r.nodes)), r.sender.Moved)
	r.progress("moving keys", r.sender.Moved, total)
	if !r.o.DryRun {
		r.m.Reporter.Report(report.Moving{Job: Job, Proxy: r.m.Name, From: b.From.Name, To: b.To.Name, Done: r.sender.Moved, Total: total})
	}
}
