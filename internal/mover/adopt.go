package mover

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/twem"
	"github.com/ideaproxy/ideaproxy/store"
)

// ErrAdopting refuses to move keys that twemproxy may still be looking for on its ring.
var ErrAdopting = errors.New("the pool still follows its old ring; finish the switch with `ideaproxy adopt`")

// Ring is one of twemproxy's distributions over some nodes.
type Ring struct {
	ring *twem.Ring
	ids  []uint32
}

// NewRing builds the ring that the nodes' records name, or returns nil if they name none.
func NewRing(nodes store.Topology, hashTag string) (*Ring, error) {
	distribution, hash, named := strings.Cut(nodes.Ring(), " ")
	if !named {
		return nil, nil
	}
	r := &Ring{}
	var servers []twem.Server
	for _, n := range nodes {
		servers, r.ids = append(servers, twem.Server{Name: n.Name, Weight: n.Weight}), append(r.ids, n.ID)
	}
	var err error
	r.ring, err = twem.NewRing(distribution, hash, hashTag, servers)
	return r, err
}

// Locate returns the id of a key's node.
func (r *Ring) Locate(key []byte) uint32 { return r.ids[r.ring.Locate(key)] }

// AdoptReport is the outcome of an adoption.
type AdoptReport struct {
	Recorded int64 `json:"recorded"` // keys; in a dry run, those that would be
	Already  bool  `json:"already"`  // there was no ring to leave
	Findings
}

// Adopt records every key where the ring put it, and then ends the ring.
// Proxies first start to record what they write, so a key that appears behind
// the scan has its entry too.
func (m *Mover) Adopt(ctx context.Context, dryRun bool, progress Progress) (report AdoptReport, err error) {
	nodes, err := m.topology(ctx)
	if !errors.Is(err, ErrAdopting) {
		return AdoptReport{Already: err == nil}, err
	}
	ring, err := NewRing(nodes, m.Naming.HashTag)
	if err != nil {
		return report, err
	}
	conns, total := make([]*node.Conn, len(nodes)), int64(0)
	for i, n := range nodes {
		if conns[i], err = m.look(ctx, n); err != nil {
			return report, err
		}
		defer conns[i].Close()
		load, err := conns[i].Load()
		if err != nil {
			return report, onNode(n, err)
		}
		total += load.Keys
		if others, err := conns[i].Bystanders(); err == nil && others > 0 {
			report.add(Finding{Kind: Bystander, Node: n.Name, Detail: fmt.Sprintf("connections that do not follow the directory: %d", others)})
		}
	}
	if !dryRun {
		if err := m.holdReady(ctx, func(t *tenure) error {
			if _, err := t.lease.Apply(t.ctx, store.Update{Expect: total}); err != nil {
				return err
			}
			return t.setRing(true, conns)
		}); err != nil {
			return report, err
		}
	}
	r := m.newRecorder(ctx, total, func(batch []sighting) error { return m.claim(ctx, batch) })
	for i := 0; i < len(nodes) && err == nil; i++ {
		n := nodes[i]
		err = onNode(n, (&cursor{conn: conns[i], ahead: true}).each(func(keys []string) error {
			var on, off []string
			for _, key := range keys {
				if ring.Locate([]byte(key)) == n.ID {
					on = append(on, key)
				} else {
					off = append(off, key)
					report.add(Finding{Kind: OffRing, Key: key, Node: n.Name})
				}
			}
			report.Recorded += int64(len(on))
			done := report.Recorded + report.Counts[OffRing]
			if progress("recording keys", done, max(total, done)); dryRun {
				return nil
			}
			return errors.Join(r.add(m.units(on), n.ID), m.hide(ctx, n, off))
		}))
	}
	if err = r.finish(err); err != nil || dryRun {
		return report, err
	}
	return report, m.holdReady(ctx, func(t *tenure) error { return t.setRing(false, conns) })
}

// claim records units as any proxy would.
func (m *Mover) claim(ctx context.Context, batch []sighting) error {
	claims := make([]store.Query, len(batch))
	for i, s := range batch {
		claims[i] = store.Query{Unit: s.unit, Claim: s.node}
	}
	_, err := m.store.Resolve(ctx, claims)
	return err
}

// hide renames keys that are off the ring: under their own names a later claim or rebuild would serve them.
func (m *Mover) hide(ctx context.Context, n store.Node, off []string) error {
	if len(off) == 0 {
		return nil
	}
	return m.holdReady(ctx, func(t *tenure) error {
		if t.lease.Nodes.Ring() == "" {
			return errors.New("another adoption has finished meanwhile")
		}
		c, err := t.conn(n)
		if err != nil {
			return err
		}
		for _, key := range off {
			c.Send("RENAME", key, store.KeyPrefix+t.Dialer.Pool+"}:off-ring:"+key)
		}
		for range off {
			if _, err := c.Receive(); err != nil && err.Error() != "ERR no such key" {
				return err
			}
		}
		return nil
	})
}

// setRing starts the recording, or ends the ring. The connections are those of the scan.
func (t *tenure) setRing(recording bool, conns []*node.Conn) error {
	if t.lease.Nodes.Ring() == "" {
		return nil
	}
	nodes := slices.Clone(t.lease.Nodes)
	var all []uint32
	for i := range nodes {
		n := &nodes[i]
		if _, err := t.sameRun(*n, conns[i].RunID); err != nil {
			return onNode(*n, err)
		}
		if n.Recording, n.Revision, all = recording, n.Revision+1, append(all, n.ID); !recording {
			n.Ring = ""
		}
	}
	t.spread(nodes, nodes)
	return t.announce(store.Update{Nodes: nodes, Barrier: all})
}
