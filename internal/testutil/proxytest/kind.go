package proxytest

import (
	"os"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// UnitBits is that of a test's pool unless the test sets its own: 64, or 16 with IDEAPROXY_POOL=grouped.
func UnitBits() int {
	if Grouped() {
		return 16
	}
	return 64
}

// Grouped reports whether the tests are being run on grouped pools.
func Grouped() bool { return os.Getenv("IDEAPROXY_POOL") == "grouped" }

// PerKeyOnly skips a test of what only a per-key pool has, when the tests are run on grouped pools. why names that.
func PerKeyOnly(t testing.TB, why string) {
	t.Helper()
	if Grouped() {
		t.Skip("a grouped pool has no " + why)
	}
}

// GroupedRunOnly skips a slow test of grouped pools, unless the tests are being run on those.
func GroupedRunOnly(t testing.TB) {
	t.Helper()
	if !Grouped() {
		t.Skip("it is slow, and runs with `make test POOL=grouped`")
	}
}

// NewGrouped is New for a grouped pool, whichever kind the tests are run on.
func NewGrouped(t testing.TB, nodes int, args ...string) *Rig {
	t.Helper()
	r := New(t, nodes, args...)
	r.Config.UnitBits = 16
	return r
}

// Regroup changes the pool to groups, or sends its overrides home.
func (p *Proxy) Regroup(o mover.RegroupOptions) (mover.RegroupReport, error) {
	return operate(p, func(m *mover.Mover) (mover.RegroupReport, error) { return m.Regroup(p.rig.t.Context(), o, Quiet) })
}

// Overrides returns how many a grouped pool has now.
func (p *Proxy) Overrides() int {
	p.rig.t.Helper()
	redistest.Must(p.rig.t, p.Pool().Sync())
	return p.Pool().View().Table.Overrides()
}
