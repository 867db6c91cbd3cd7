package mover

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// CheckReport is how the nodes compare with the directory.
type CheckReport struct {
	Scanned int64 `json:"scanned"` // keys
	Fixed   int64 `json:"fixed"`
	Findings
}

// Problems counts the findings that still stand.
func (r CheckReport) Problems() (n int64) {
	for _, count := range r.Counts {
		n += count
	}
	return n - r.Fixed - r.Counts[Kept]
}

// checker compares nodes with the directory.
type checker struct {
	*Mover
	fix      Kind // what strays are set aside as; empty to change nothing
	report   *CheckReport
	progress Progress
	recorded map[store.Unit]bool // by this check
}

// Check compares every node with the directory. With fix it records orphans, and takes strays
// and duplicates out of service. Keys that still have two values are left for Resolve.
func (m *Mover) Check(ctx context.Context, fix bool, progress Progress) (CheckReport, error) {
	var report CheckReport
	nodes, err := m.topology(ctx)
	if err != nil {
		return report, err
	}
	k := &checker{Mover: m, report: &report, progress: progress}
	if fix {
		k.fix = Kept
		if err := m.EndConflicts(ctx); err != nil { // a node that is down is reported below
			m.Logger.Warn("units in conflict could not be compared again", "cause", err)
		}
	}
	for _, n := range nodes.Live() {
		c, err := m.look(ctx, n)
		if err == nil {
			if _, _, err = m.judge(c, n, nodes); err != nil {
				c.Close()
			}
		}
		if err != nil {
			report.add(Finding{Kind: Unavailable, Node: n.Name, Detail: err.Error()})
			continue
		}
		err = k.checkNode(ctx, n, c)
		if c.Close(); err != nil {
			return report, onNode(n, err)
		}
	}
	return report, nil
}

func (k *checker) checkNode(ctx context.Context, n store.Node, c *node.Conn) error {
	if err := k.inspect(ctx, n, c); err != nil {
		return err
	}
	if err := k.collisions(n, c, k.report); err != nil {
		return err
	}
	if k.fix != "" && c.RunID != n.RunID {
		if err := k.vouch(ctx, n, c); err != nil {
			return err
		}
	}
	return scanAside(c, func(copies []asideCopy) error {
		for _, found := range copies {
			when := time.UnixMilli(found.at).UTC().Format(time.RFC3339)
			k.report.add(Finding{Kind: found.kind, Key: found.key, Node: n.Name, Detail: "since " + when})
		}
		return nil
	})
}

// inspect examines every key of a node.
func (k *checker) inspect(ctx context.Context, n store.Node, c *node.Conn) error {
	return scan(c, func(keys []string) error {
		k.report.Scanned += int64(len(keys))
		k.progress("checking keys", k.report.Scanned, 0)
		return k.examine(ctx, n, c, keys)
	})
}

// examine takes the lease only to look again at keys that seem out of place.
func (k *checker) examine(ctx context.Context, n store.Node, c *node.Conn, keys []string) error {
	entries, err := k.store.Peek(ctx, k.units(keys))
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
	return k.holdReady(ctx, func(t *tenure) error {
		n, err := t.current(n)
		if err != nil {
			return err
		}
		p, err := t.permit(n, c)
		if err != nil {
			return err
		}
		return k.classify(p, suspects)
	})
}

// classify sorts keys into findings while no entry can change, except from absent.
func (k *checker) classify(p permit, keys []string) error {
	t, n := p.t, p.node
	c, err := p.conn()
	if err != nil {
		return err
	}
	present, err := exist(c, keys)
	if err != nil {
		return err
	}
	units := t.units(keys)
	entries, err := t.store.Peek(t.ctx, units)
	if err != nil {
		return err
	}
	var orphans []store.Swap
	foreign := map[uint32][]string{}
	for i, e := range entries {
		switch {
		case !present[i]:
		case e.Mark == store.Conflicted:
			k.report.add(Finding{Kind: Conflict, Key: keys[i], Node: n.Name})
		case e.Node == n.ID || (e.Mark == store.Moving && e.Arg == uint64(n.ID)):
		case e.Node == 0:
			k.report.add(Finding{Kind: Orphan, Key: keys[i], Node: n.Name})
			orphans = append(orphans, store.Swap{Unit: units[i], New: store.Entry{Node: n.ID}})
		default:
			foreign[e.Node] = append(foreign[e.Node], keys[i])
		}
	}
	for id, keys := range foreign {
		if err := k.classifyForeign(p, c, id, keys); err != nil {
			return err
		}
	}
	if k.fix == "" {
		return nil
	}
	return k.recordOrphans(t, n, orphans)
}

// classifyForeign takes keys whose entries name another node. A fix deletes only those that the owner has just the same.
func (k *checker) classifyForeign(p permit, c *node.Conn, ownerID uint32, keys []string) error {
	owner, _ := p.t.lease.Nodes.ByID(ownerID)
	verdicts := k.compare(p.t, c, owner, keys)
	var same, different, strays []string
	for i, key := range keys {
		kind, list := Stray, &strays
		switch verdicts[i] {
		case keycopy.Same:
			kind, list = Duplicate, &same
		case keycopy.Different:
			kind, list = Duplicate, &different
		}
		k.report.add(Finding{Kind: kind, Key: key, Node: p.node.Name, Detail: "its entry names " + owner.Name})
		// An orphan on a second node was never reported as a stray, so nobody agreed to lose it.
		if u, _ := k.unit(key); !k.recorded[u] {
			*list = append(*list, key)
		}
	}
	if k.fix == "" {
		return nil
	}
	k.report.Fixed += int64(len(same) + len(different) + len(strays))
	return cmp.Or(p.delete(same), p.setAside(Kept, different), p.setAside(k.fix, strays))
}

// compare returns a verdict for each key that the owner has too. An owner that is down has none.
// Values are compared only for a fix, and else count as different.
func (k *checker) compare(t *tenure, c *node.Conn, owner store.Node, keys []string) []keycopy.Verdict {
	verdicts := make([]keycopy.Verdict, len(keys))
	t.visit(t.ctx, store.Topology{owner}, func(_ int, other *node.Conn) error {
		twice, err := exist(other, keys)
		for i := 0; i < len(twice) && err == nil; i++ {
			if twice[i] && k.fix == "" {
				verdicts[i] = keycopy.Different
			} else if twice[i] {
				verdicts[i], err = keycopy.Equal(c, other, keys[i])
			}
		}
		return err
	})
	return verdicts
}

func (k *checker) recordOrphans(t *tenure, n store.Node, orphans []store.Swap) error {
	if len(orphans) == 0 {
		return nil
	}
	if err := t.arriving(n); err != nil {
		return err
	}
	if err := t.swap(orphans); err != nil {
		return err
	}
	if slices.ContainsFunc(orphans, func(s store.Swap) bool { return !s.Done && s.Found.Node != n.ID }) {
		return errors.New("a client claimed one of its orphans meanwhile; check again")
	}
	if k.recorded == nil {
		k.recorded = map[store.Unit]bool{}
	}
	for _, orphan := range orphans {
		k.recorded[orphan.Unit] = true
	}
	k.report.Fixed += int64(len(orphans))
	return nil
}
