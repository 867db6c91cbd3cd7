// Package adopt owns the switch from twemproxy's ring to the directory. It moves no key, and deletes none.
package adopt

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/mover/bulk"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/twem"
	"github.com/ideaproxy/ideaproxy/store"
)

// Ring is one of twemproxy's distributions over some nodes.
type Ring struct {
	ring *twem.Ring
	ids  []uint32
}

// NewRing builds the ring that the nodes' records name, or returns nil if they name none.
func NewRing(nodes store.Topology, hashTag string) (r *Ring, err error) {
	distribution, hash, named := strings.Cut(nodes.Ring(), " ")
	if !named {
		return nil, nil
	}
	r = &Ring{}
	var servers []twem.Server
	for _, n := range nodes {
		servers = append(servers, twem.Server{Name: n.Name, Weight: n.Weight})
		r.ids = append(r.ids, n.ID)
	}
	r.ring, err = twem.NewRing(distribution, hash, hashTag, servers)
	return r, err
}

// Locate returns the id of a key's node.
func (r *Ring) Locate(key []byte) uint32 { return r.ids[r.ring.Locate(key)] }

// Report is the outcome of an adoption.
type Report struct {
	Recorded int64 `json:"recorded"` // keys; in a dry run, those that would be
	Already  bool  `json:"already"`  // there was no ring to leave
	report.Findings
}

type adoption struct {
	Report
	m        *protocol.Manager
	ctx      context.Context
	dryRun   bool
	progress report.Progress
	ring     *Ring
	conns    []*node.Conn // of the scans, in the topology's order
	keys     int64        // by the nodes' own counts
}

// Run records every key where the ring put it, and then ends the ring. Proxies first
// start to record what they write, so a key that appears behind the scan has its entry too.
func Run(ctx context.Context, m *protocol.Manager, dryRun bool, progress report.Progress) (Report, error) {
	nodes, err := m.Topology(ctx)
	if !errors.Is(err, env.ErrAdopting) {
		return Report{Already: err == nil}, err
	}
	a := &adoption{m: m, ctx: ctx, dryRun: dryRun, progress: progress}
	if a.ring, err = NewRing(nodes, m.Naming.HashTag); err == nil {
		err = a.run(nodes)
	}
	return a.Report, err
}

func (a *adoption) run(nodes store.Topology) (err error) {
	for _, n := range nodes {
		c, err := a.m.Dial(a.ctx, n)
		if err != nil {
			return err
		}
		defer c.Close()
		a.conns = append(a.conns, c)
		load, err := c.Load()
		if err != nil {
			return env.NodeError(n, err)
		}
		a.keys += load.Keys
		if others, err := c.Bystanders(); err == nil && others > 0 {
			a.Add(report.Finding{Kind: report.Bystander, Node: n.Name, Detail: fmt.Sprintf("connections that do not follow the directory: %d", others)})
		}
	}
	if !a.dryRun && !a.intoGroups() {
		if err := a.m.HoldReady(a.ctx, a.startRecording); err != nil {
			return err
		}
	}
	w := bulk.NewWriter(a.ctx, a.keys, a.m.CacheKeys, a.claim)
	for i := 0; i < len(nodes) && err == nil; i++ {
		cursor := keyspace.Cursor{Conn: a.conns[i], Prefetch: true}
		err = env.NodeError(nodes[i], cursor.Each(func(keys []string) error { return a.record(w, nodes[i], keys) }))
	}
	if err := w.Finish(err); err != nil || a.dryRun {
		return err
	}
	return a.m.HoldReady(a.ctx, func(s *protocol.Session) error { return a.setRecording(s, false) })
}

func (a *adoption) record(w *bulk.Writer, n store.Node, keys []string) error {
	var onRing, offRing []string
	for _, key := range keys {
		if a.ring.Locate([]byte(key)) == n.ID {
			onRing = append(onRing, key)
		} else {
			offRing = append(offRing, key)
			a.Add(report.Finding{Kind: report.OffRing, Key: key, Node: n.Name})
		}
	}
	a.Recorded += int64(len(onRing))
	done := a.Recorded + a.Counts[report.OffRing]
	a.progress("recording keys", done, max(a.keys, done))
	if a.dryRun {
		return nil
	}
	if a.intoGroups() {
		return a.hide(n, offRing)
	}
	return errors.Join(w.Add(a.m.UnitsOf(onRing), n.ID), a.hide(n, offRing))
}

// claim records units as any proxy would.
func (a *adoption) claim(batch []bulk.Entry) error {
	claims := make([]store.Query, len(batch))
	for i, e := range batch {
		claims[i] = store.Query{Unit: e.Unit, Claim: e.Node}
	}
	_, err := a.m.Store.Resolve(a.ctx, claims)
	return err
}

// hide renames keys that are off the ring: under their own names a later claim or rebuild would serve them.
func (a *adoption) hide(n store.Node, keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	return a.m.HoldReady(a.ctx, func(s *protocol.Session) error {
		if s.Nodes().Ring() == "" {
			return errors.New("another adoption has finished meanwhile")
		}
		c, err := s.Conns.Get(n)
		if err != nil {
			return err
		}
		for _, key := range keys {
			c.Send("RENAME", key, s.OwnKey("off-ring:"+key))
		}
		for range keys {
			if _, err := c.Receive(); err != nil && err.Error() != "ERR no such key" {
				return err
			}
		}
		return nil
	})
}

func (a *adoption) startRecording(s *protocol.Session) error {
	if err := s.Reserve(a.keys); err != nil {
		return err
	}
	return a.setRecording(s, true)
}

// setRecording has the proxies start to record what they write, or else ends the ring. Both need a barrier on every node.
func (a *adoption) setRecording(s *protocol.Session, recording bool) error {
	if s.Nodes().Ring() == "" {
		return nil
	}
	nodes := slices.Clone(s.Nodes())
	var all []uint32
	for i, n := range nodes {
		if _, err := s.Conns.GetSame(n, a.conns[i]); err != nil {
			return env.NodeError(n, err)
		}
		all = append(all, n.ID)
		nodes[i].Revision++
		nodes[i].Recording = recording
		if !recording {
			nodes[i].Ring = ""
			nodes[i].Duplicates = false
		}
	}
	if a.intoGroups() {
		if err := endInGroups(s, nodes); err != nil {
			return err
		}
	} else {
		s.Seals.Publish(nodes, nodes)
	}
	return s.Barrier.Announce(nodes, all...)
}
