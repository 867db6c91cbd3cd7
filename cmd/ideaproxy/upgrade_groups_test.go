package main

import (
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// format2Release wrote directory format 2 and seals, and claimed groups one by one.
const format2Release = "ba41b7b"

func TestUpgradeFromFormat2(t *testing.T) {
	proxytest.GroupedRunOnly(t)
	t.Parallel()
	testUpgradeToGroups(t, format2Release, buildRelease(t, format2Release))
}

// placement returns each node's keys.
func placement(t *testing.T, rig *proxytest.Rig) (keys [][]string) {
	t.Helper()
	for _, n := range rig.Nodes {
		held, err := n.Client.Keys(t.Context(), "*").Result()
		redistest.Must(t, err)
		keys = append(keys, slices.Sorted(slices.Values(held)))
	}
	return keys
}

func requirePlacement(t *testing.T, rig *proxytest.Rig, want [][]string) {
	t.Helper()
	if !slices.EqualFunc(placement(t, rig), want, slices.Equal) {
		t.Fatalf("keys have moved: the nodes now hold %v", rig.Counts())
	}
}

// poolStatus asks in this process, which is quick enough to wait on.
func (p running) poolStatus() admin.PoolStatus {
	p.t.Helper()
	status, err := admin.Client{Addr: p.adminAddr}.Status(p.t.Context())
	redistest.Must(p.t, err)
	return status.Pools[0]
}

// testUpgradeToGroups opens pools that old, the program of a commit without tables of groups, has written.
func testUpgradeToGroups(t *testing.T, commit, old string) {
	const keys = 500
	now := os.Args[0]

	// stored leaves a pool with a node that the config lacks.
	stored := func(t *testing.T, bits int) (*proxytest.Rig, member) {
		rig := proxytest.Alike(t, 2)
		rig.Config.UnitBits = bits
		p := startMember(t, old, rig)
		fill(t, p.addr, keys)
		p.addNode(rig)
		p.do("rebalance").exits(0)
		return rig, p
	}
	const refusal = `its format is version 3 and this release reads .*; upgrade`

	t.Run("24 bits open whole, and keep their entries", func(t *testing.T) {
		rig, p := stored(t, 24)
		p.stop()
		generation, before := meta(t, rig, "generation"), placement(t, rig)
		p = startMember(t, now, rig)
		verify(t, p.addr, keys)
		awaitUpgrade(t, rig)
		p.do("check").exits(0, fmt.Sprintf("%d keys: 0 problems", keys))
		p.do("regroup").exits(1, "only a pool with unit_bits 64")
		p.do("status").exits(0, "Kind: per-unit, with unit_bits 24")
		requirePlacement(t, rig, before)
		if meta(t, rig, "generation") != generation || meta(t, rig, "version") != "2" {
			t.Errorf("it was rebuilt, or is of version %s", meta(t, rig, "version"))
		}
	})

	t.Run("16 bits become grouped once the last old proxy stops, which is then refused", func(t *testing.T) {
		rig, first := stored(t, 16)
		generation := meta(t, rig, "generation")
		second := startMember(t, now, rig)
		second.await("proxies of an older release share the pool")
		fill(t, first.addr, keys+100)
		fill(t, second.addr, keys+200)
		verify(t, first.addr, keys+200)
		if kind := second.poolStatus().Kind; kind != pool.PerUnit || meta(t, rig, "version") == "3" {
			t.Fatalf("beside an old proxy the pool is %s, and of version %s", kind, meta(t, rig, "version"))
		}

		before := placement(t, rig)
		first.stop()
		redistest.Eventually(t, "the groups to be dealt", func() bool { return second.poolStatus().Kind == pool.Grouped })
		verify(t, second.addr, keys+200)
		second.do("check").exits(0, "0 problems")
		requirePlacement(t, rig, before)
		if meta(t, rig, "generation") != generation {
			t.Error("it was rebuilt")
		}

		// The old release knows no override, so its rebuild would merge this key with its group.
		second.do("move", "key:0", proxytest.Name((rig.Holders("key:0")[0]+1)%3)).exits(0, "An override")
		before = placement(t, rig)
		launchProxy(t, old, poolText("alpha", redistest.FreeAddr(t), rig), nil).exits(1, refusal)
		second.stop()
		rig.Directory.Restart()
		if commit != format1Release { // which reads no seal, so only the directory can refuse it
			addr := redistest.FreeAddr(t)
			late := member{launchProxy(t, old, poolText("alpha", addr, rig)+"  timeout: 500\n", nil), addr}
			late.await("its seal is of a later release: version 2, and this one reads version 1; upgrade")
			proxytest.Dial(t, addr).Want("SET key:0 lost", "-LOADING")
			late.stop()
			requirePlacement(t, rig, before)
		}

		third := startMember(t, now, rig)
		verify(t, third.addr, keys+200)
		third.do("locate", "key:0").exits(0, "An override")
		requirePlacement(t, rig, before)
	})

	t.Run("a regroup waits for the last old proxy to stop", func(t *testing.T) {
		rig, first := stored(t, 64)
		before := placement(t, rig)
		second := startMember(t, now, rig)
		second.do("regroup").exits(1, "proxies of an older release share the pool; upgrade them first")
		requirePlacement(t, rig, before)
		verify(t, first.addr, keys)

		first.stop()
		awaitUpgrade(t, rig)
		second.do("regroup").exits(0, "The pool is now grouped")
		launchProxy(t, old, poolText("alpha", redistest.FreeAddr(t), rig), nil).exits(1, refusal)
		verify(t, second.addr, keys)
	})
}
