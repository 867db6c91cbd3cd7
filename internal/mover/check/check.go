// Package check owns the comparison of the nodes' keys with the directory: for an operator, for a node that has restarted,
// and before an upgrade. It moves no unit, and deletes a copy only if the key's owner has the same value.
package check

import (
	"cmp"
	"context"
	"errors"
	"hash/crc32"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/mover/conflict"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// Report is how the nodes compare with the directory.
type Report struct {
	Scanned int64 `json:"scanned"` // keys
	Fixed   int64 `json:"fixed"`
	report.Findings
}

// Problems counts the findings that still stand.
func (r Report) Problems() (n int64) {
	for _, count := range r.Counts {
		n += count
	}
	return n - r.Fixed - r.Counts[report.Kept]
}

// checker compares nodes with the directory, and adds up what it finds.
type checker struct {
	Report
	m        *protocol.Manager
	ctx      context.Context
	fixAs    report.Kind         // what strays are quarantined as, or noFix
	progress report.Progress     // or nil
	recorded map[store.Unit]bool // the orphans that were given entries
}

const noFix report.Kind = ""

func newChecker(ctx context.Context, m *protocol.Manager, fixAs report.Kind) *checker {
	return &checker{m: m, ctx: ctx, fixAs: fixAs, recorded: map[store.Unit]bool{}}
}

// Run compares every node with the directory. With fix it records orphans, and takes strays
// and duplicates out of service. Keys that still have two values are left for [conflict.Resolve].
func Run(ctx context.Context, m *protocol.Manager, fix bool, progress report.Progress) (Report, error) {
	nodes, err := m.Topology(ctx)
	if err != nil {
		return Report{}, err
	}
	k := newChecker(ctx, m, noFix)
	k.progress = progress
	if fix {
		k.fixAs = report.Kept
		if err := conflict.MergeAll(ctx, m); err != nil { // a node that is down is reported below
			m.Logger.Warn("units in conflict could not be compared again", "cause", err)
		}
	}
	err = m.VisitLive(ctx, nodes, &k.Findings, func(n store.Node, c *node.Conn) error {
		if _, _, err := m.JudgeSeal(c, n, nodes); err != nil {
			k.AddUnavailable(n.Name, err)
			return nil
		}
		return env.NodeError(n, k.checkNode(n, c))
	})
	return k.Report, err
}

// FixKeys takes keys that c found on a node, and quarantines those that do not belong there.
func FixKeys(ctx context.Context, m *protocol.Manager, n store.Node, c *node.Conn, keys []string) error {
	k := newChecker(ctx, m, report.Aside)
	err := k.checkKeys(n, c, keys)
	k.logStrays(n)
	return err
}

// SetAside takes out of service the keys that a node has of an owner's units. It deletes those that the owner has just the same.
func SetAside(m *protocol.Manager, s *protocol.Session, p protocol.Permit, owner store.Node, keys []string) error {
	c, err := p.Conn()
	if err != nil {
		return err
	}
	k := newChecker(s.Ctx, m, report.Aside)
	defer k.logStrays(p.Node())
	return k.classifyForeign(p, owner, keys, k.compare(s, c, owner, keys))
}

func (k *checker) logStrays(n store.Node) {
	if count := k.Counts[report.Stray]; count > 0 {
		k.m.Logger.Error("keys that no other node has were set aside; see `ideaproxy check` and `ideaproxy restore`", "node", n.Name, "keys", count)
	}
}

func (k *checker) checkNode(n store.Node, c *node.Conn) error {
	if err := k.checkAllKeys(n, c); err != nil {
		return err
	}
	if err := k.findCollisions(n, c); err != nil {
		return err
	}
	if k.fixAs != noFix && c.RunID != n.RunID {
		if err := k.m.HoldReady(k.ctx, func(s *protocol.Session) error { return markClean(s, n, c) }); err != nil {
			return err
		}
	}
	return keyspace.ScanQuarantine(c, func(copies []keyspace.Quarantined) error {
		for _, q := range copies {
			k.Add(report.Finding{Kind: q.Kind, Key: q.Key, Node: n.Name, Detail: "since " + time.UnixMilli(q.Since).UTC().Format(time.RFC3339)})
		}
		return nil
	})
}

func (k *checker) checkAllKeys(n store.Node, c *node.Conn) error {
	return keyspace.Scan(c, func(keys []string) error {
		k.Scanned += int64(len(keys))
		if k.progress != nil {
			k.progress("checking keys", k.Scanned, 0)
		}
		return k.checkKeys(n, c, keys)
	})
}

// checkKeys takes the lease only to look again at keys that seem out of place.
func (k *checker) checkKeys(n store.Node, c *node.Conn, keys []string) error {
	entries, err := k.m.Peek(k.ctx, k.m.UnitsOf(keys))
	if err != nil {
		return err
	}
	var suspects []string
	for i, e := range entries {
		if e.Node != n.ID || e.Mark == store.Conflicted {
			suspects = append(suspects, keys[i])
		}
	}
	if len(suspects) == 0 {
		return nil
	}
	return k.m.HoldReady(k.ctx, func(s *protocol.Session) error {
		n, err := s.Current(n)
		if err != nil {
			return err
		}
		p, err := s.Permit(n, c)
		if err != nil {
			return err
		}
		return k.classify(s, p, suspects)
	})
}

// classify sorts keys into findings. Under the lease no entry can change, except that a client may claim an absent one.
func (k *checker) classify(s *protocol.Session, p protocol.Permit, keys []string) error {
	n := p.Node()
	c, err := p.Conn()
	if err != nil {
		return err
	}
	present, err := keyspace.Exist(c, keys)
	if err != nil {
		return err
	}
	units := s.UnitsOf(keys)
	entries, err := s.Peek(s.Ctx, units)
	if err != nil {
		return err
	}
	var orphans []store.Swap
	foreign := map[uint32][]string{}
	for i, e := range entries {
		switch {
		case !present[i]:
		case e.Mark == store.Conflicted:
			k.Add(report.Finding{Kind: report.Conflict, Key: keys[i], Node: n.Name})
		case e.Node == n.ID || (e.Mark == store.Moving && e.Destination() == n.ID):
		case s.Grouped() && (e.Node == 0 || e.Mark == store.Moving && !group.LiveIDs(s.Nodes())[e.Node]):
			return env.ErrUnplaced
		case e.Node == 0:
			k.Add(report.Finding{Kind: report.Orphan, Key: keys[i], Node: n.Name})
			orphans = append(orphans, store.Swap{Unit: units[i], New: store.Entry{Node: n.ID}})
		default:
			foreign[e.Node] = append(foreign[e.Node], keys[i])
		}
	}
	for id, keys := range foreign {
		owner, _ := s.Nodes().ByID(id)
		if err := k.classifyForeign(p, owner, keys, k.compare(s, c, owner, keys)); err != nil {
			return err
		}
	}
	if k.fixAs == noFix || len(orphans) == 0 {
		return nil
	}
	return k.recordOrphans(s, n, orphans)
}

// compare returns a verdict for each key that the owner has too. An owner that is down has none.
// Values are compared only for a fix, and else count as different.
func (k *checker) compare(s *protocol.Session, c *node.Conn, owner store.Node, keys []string) []keycopy.Verdict {
	verdicts := make([]keycopy.Verdict, len(keys))
	_ = s.Visit(s.Ctx, owner, func(other *node.Conn) error {
		twice, err := keyspace.Exist(other, keys)
		for i := 0; i < len(twice) && err == nil; i++ {
			if twice[i] && k.fixAs == noFix {
				verdicts[i] = keycopy.Different
			} else if twice[i] {
				verdicts[i], err = keycopy.Equal(c, other, keys[i])
			}
		}
		return err
	})
	return verdicts
}

// classifyForeign takes keys whose entries name another node. A fix deletes only those that the owner has just the same.
func (k *checker) classifyForeign(p protocol.Permit, owner store.Node, keys []string, verdicts []keycopy.Verdict) error {
	var same, different, strays []string
	for i, key := range keys {
		kind, list := report.Stray, &strays
		switch verdicts[i] {
		case keycopy.Same:
			kind, list = report.Duplicate, &same
		case keycopy.Different:
			kind, list = report.Duplicate, &different
		}
		k.Add(report.Finding{Kind: kind, Key: key, Node: p.Node().Name, Detail: "its entry names " + owner.Name})
		// If this check gave the unit its entry, a check without fix showed this key as an orphan. Nobody has agreed to lose it.
		if u, _ := k.m.UnitOf(key); !k.recorded[u] {
			*list = append(*list, key)
		}
	}
	if k.fixAs == noFix {
		return nil
	}
	k.Fixed += int64(len(same) + len(different) + len(strays))
	return cmp.Or(p.Delete(same), p.Quarantine(report.Kept, different), p.Quarantine(k.fixAs, strays))
}

func (k *checker) recordOrphans(s *protocol.Session, n store.Node, orphans []store.Swap) error {
	if err := s.InvalidateDrain(n); err != nil {
		return err
	}
	if err := s.Swap(orphans); err != nil {
		return err
	}
	if slices.ContainsFunc(orphans, func(s store.Swap) bool { return !s.Done && s.Found.Node != n.ID }) {
		return errors.New("a client claimed one of its orphans meanwhile; check again")
	}
	for _, orphan := range orphans {
		k.recorded[orphan.Unit] = true
	}
	k.Fixed += int64(len(orphans))
	return nil
}

// fingerprint stands for a plain key, in 16 bytes.
type fingerprint struct {
	unit store.Unit
	sum  uint32 // tells another key from the same one seen twice
}

// findCollisions reports plain keys that share a unit.
func (k *checker) findCollisions(n store.Node, c *node.Conn) error {
	var prints []fingerprint
	err := keyspace.Scan(c, func(keys []string) error {
		for _, key := range keys {
			if u, plain := k.m.UnitOf(key); plain {
				prints = append(prints, fingerprint{u, crc32.ChecksumIEEE([]byte(key))})
			}
		}
		return nil
	})
	shared := sharedUnits(prints)
	if err != nil || len(shared) == 0 {
		return err
	}
	keys, err := k.m.KeysOf(c, shared)
	for _, key := range keys {
		k.Add(report.Finding{Kind: report.Collision, Key: key, Node: n.Name, Detail: "rename it before moving keys"})
	}
	return err
}

func sharedUnits(prints []fingerprint) map[store.Unit]bool {
	slices.SortFunc(prints, func(a, b fingerprint) int { return cmp.Compare(a.unit, b.unit) })
	shared := map[store.Unit]bool{}
	for i := 1; i < len(prints); i++ {
		if prints[i].unit == prints[i-1].unit && prints[i].sum != prints[i-1].sum {
			shared[prints[i].unit] = true
		}
	}
	return shared
}
