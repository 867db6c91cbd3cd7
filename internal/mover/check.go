package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// CheckReport is how the nodes compare with the directory.
type CheckReport struct {
	Scanned int64 `json:"scanned"` // keys
	Fixed   int64 `json:"fixed"`
	Findings

	recorded map[store.Unit]bool // by this check
}

// Problems counts the findings that still stand.
func (r CheckReport) Problems() (n int64) {
	for _, count := range r.Counts {
		n += count
	}
	return n - r.Fixed
}

// Check compares every node with the directory. With fix it records orphans,
// and deletes strays and duplicates; conflicts are left for Resolve.
func (m *Mover) Check(ctx context.Context, fix bool, progress Progress) (CheckReport, error) {
	var report CheckReport
	nodes, err := m.topology(ctx)
	if err != nil {
		return report, err
	}
	for _, n := range nodes.Live() {
		c, err := m.look(ctx, n)
		if err != nil {
			report.add(Finding{Kind: Unavailable, Node: n.Name, Detail: err.Error()})
			continue
		}
		err = m.inspect(ctx, n, c, fix, &report, progress)
		if err == nil {
			err = m.collisions(n, c, &report)
		}
		if err == nil && fix {
			err = m.vouch(ctx, n, c.RunID)
		}
		if c.Close(); err != nil {
			return report, onNode(n, err)
		}
	}
	return report, nil
}

// Clean opens a dirty node to new keys again. A restart may have brought back
// keys that had moved away or been deleted, so it is checked and fixed first.
func (m *Mover) Clean(ctx context.Context, name string) error {
	nodes, err := m.topology(ctx)
	if err != nil && !errors.Is(err, ErrAdopting) {
		return err
	}
	n, _ := nodes.Named(name)
	if !n.Live() {
		return nil
	}
	c, err := m.look(ctx, n)
	if err != nil {
		return err
	}
	defer c.Close()
	if c.RunID == n.RunID {
		return nil
	}
	if n.Ring != "" { // the ring alone says which keys are served
		return m.vouch(ctx, n, c.RunID)
	}
	var found, fixed CheckReport
	quiet := func(string, int64, int64) {}
	if err := m.inspect(ctx, n, c, false, &found, quiet); err != nil {
		return onNode(n, err)
	}
	// Two nodes that traded addresses look like this, and a fix would empty both.
	if foreign := found.Counts[Stray] + found.Counts[Duplicate]; 2*foreign > found.Scanned {
		return fmt.Errorf("%d of the %d keys on node %s belong to other nodes; if %s is the right server, delete them with `ideaproxy check --fix`",
			foreign, found.Scanned, n.Name, n.Addr)
	}
	if found.Problems() > 0 {
		if err := m.inspect(ctx, n, c, true, &fixed, quiet); err != nil {
			return onNode(n, err)
		}
		m.Logger.Warn("a restarted node held keys that the directory did not give it", "node", n.Name,
			"recorded", fixed.Counts[Orphan], "deleted", fixed.Counts[Stray]+fixed.Counts[Duplicate])
	}
	return m.vouch(ctx, n, c.RunID)
}

// vouch records that a node held no strays under this run_id.
func (m *Mover) vouch(ctx context.Context, n store.Node, runID string) error {
	return m.holdReady(ctx, func(t *tenure) (err error) {
		if n, err = t.current(n); err != nil || n.RunID == runID {
			return err
		}
		c, err := t.sameRun(n, runID)
		if err != nil {
			return err
		}
		if err := t.equip(n, c); err != nil {
			return onNode(n, err)
		}
		// Proxies pass this barrier once their subscribers hear the node.
		if err := t.announce(store.Update{Barrier: []uint32{n.ID}}); err != nil {
			return err
		}
		n.RunID = runID
		return t.setNode(n)
	})
}

func (t *tenure) sameRun(n store.Node, runID string) (*node.Conn, error) {
	c, err := t.conn(n)
	if err == nil && c.RunID != runID {
		err = errors.New("it restarted during the check")
	}
	return c, err
}

// inspect scans a node without the lease, and takes it only to look again at keys that seem out of place.
func (m *Mover) inspect(ctx context.Context, n store.Node, c *node.Conn, fix bool, report *CheckReport, progress Progress) error {
	return scan(c, func(keys []string) error {
		entries, err := m.store.Peek(ctx, m.units(keys))
		if err != nil {
			return err
		}
		var suspects []string
		for i, e := range entries {
			if e.Node != n.ID || e.Mark == store.Conflicted {
				suspects = append(suspects, keys[i])
			}
		}
		report.Scanned += int64(len(keys))
		progress("checking keys", report.Scanned, 0)
		if len(suspects) == 0 {
			return nil
		}
		return m.holdReady(ctx, func(t *tenure) error { return t.judge(n, c.RunID, suspects, fix, report) })
	})
}

// judge classifies keys while no entry can change, except from absent.
func (t *tenure) judge(n store.Node, runID string, keys []string, fix bool, report *CheckReport) error {
	if _, err := t.current(n); err != nil {
		return err
	}
	c, err := t.sameRun(n, runID)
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
			report.add(Finding{Kind: Conflict, Key: keys[i], Node: n.Name})
		case e.Node == n.ID || (e.Mark == store.Moving && e.Arg == uint64(n.ID)):
		case e.Node == 0:
			report.add(Finding{Kind: Orphan, Key: keys[i], Node: n.Name})
			orphans = append(orphans, store.Swap{Unit: units[i], New: store.Entry{Node: n.ID}})
		default:
			foreign[e.Node] = append(foreign[e.Node], keys[i])
		}
	}
	var doomed []string
	for id, keys := range foreign {
		t.reportForeign(n, id, keys, report)
		// An orphan on a second node was never reported as a stray, so nobody agreed to lose it.
		doomed = append(doomed, slices.DeleteFunc(keys, func(key string) bool {
			u, _ := t.unit(key)
			return report.recorded[u]
		})...)
	}
	if !fix {
		return nil
	}
	if err := t.adoptOrphans(n, orphans); err != nil {
		return err
	}
	if report.recorded == nil {
		report.recorded = map[store.Unit]bool{}
	}
	for _, orphan := range orphans {
		report.recorded[orphan.Unit] = true
	}
	report.Fixed += int64(len(orphans) + len(doomed))
	return unlink(c, doomed)
}

func (t *tenure) reportForeign(n store.Node, ownerID uint32, keys []string, report *CheckReport) {
	owner, _ := t.lease.Nodes.ByID(ownerID)
	var twice []bool
	t.visit(t.ctx, store.Topology{owner}, func(_ int, c *node.Conn) (err error) {
		twice, err = exist(c, keys) // an owner that is down makes them all strays
		return err
	})
	for i, key := range keys {
		kind := Stray
		if i < len(twice) && twice[i] {
			kind = Duplicate
		}
		report.add(Finding{Kind: kind, Key: key, Node: n.Name, Detail: "its entry names " + owner.Name})
	}
}

func (t *tenure) adoptOrphans(n store.Node, orphans []store.Swap) error {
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
	return nil
}

// collisions finds plain keys that share a unit, in 16 bytes of memory a key.
func (m *Mover) collisions(n store.Node, c *node.Conn, report *CheckReport) error {
	type fingerprint struct {
		unit store.Unit
		sum  uint32 // tells another key from the same one seen twice
	}
	var prints []fingerprint
	err := scan(c, func(keys []string) error {
		for _, key := range keys {
			if u, plain := m.unit(key); plain {
				prints = append(prints, fingerprint{u, crc32.ChecksumIEEE([]byte(key))})
			}
		}
		return nil
	})
	slices.SortFunc(prints, func(a, b fingerprint) int { return cmp.Compare(a.unit, b.unit) })
	shared := map[store.Unit]bool{}
	for i := 1; i < len(prints); i++ {
		if prints[i].unit == prints[i-1].unit && prints[i].sum != prints[i-1].sum {
			shared[prints[i].unit] = true
		}
	}
	if err != nil || len(shared) == 0 {
		return err
	}
	keys, err := m.scanFor(c, shared)
	for _, key := range keys {
		report.add(Finding{Kind: Collision, Key: key, Node: n.Name, Detail: "rename it before moving keys"})
	}
	return err
}
