package main

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestARegroupIsStoppedCancelledAndFinished(t *testing.T) {
	t.Parallel()
	const keys = 2000
	rig, addr := proxytest.New(t, 2), redistest.FreeAddr(t)
	rig.Config.UnitBits = 64
	// The first node is soon done, so a slow regroup reports early, and then has long to go.
	for i := range keys {
		redistest.Must(t, rig.Nodes[min(i/40, 1)].Client.Set(t.Context(), proxytest.Key(i), proxytest.Key(i), 0).Err())
	}
	p := startProxy(t, poolText("alpha", addr, rig), nil)
	p.do("move", "key:0", "--home").exits(1, "only in a grouped pool")
	p.do("regroup", "--cancel").exits(1, "no regroup is under way")
	p.do("regroup", "--dry-run").exits(0, `Would move \d+ keys of 2000, and make the pool grouped, with unit_bits 16`, "would be left: 0, of at most 250000")
	p.do("status").exits(0, "Kind: per-key\nTraffic.*\n\n")

	slow := p.do("regroup", "--bits", "17", "--rate", "50")
	slow.await(`moving keys: \d+ of \d+`)
	p.do("status").exits(0, `a regroup by \S+ has moved \d+ keys? of \d+ keys`, "Regroup: under way, to unit_bits 17")
	slow.signal(syscall.SIGINT)
	slow.exits(1, "run the command again")
	redistest.Eventually(t, "the job to end", func() bool { return p.poolStatus().Moving == nil })
	p.do("status").exits(0, "Kind: per-key", "Regroup: unfinished, to unit_bits 17.*ideaproxy regroup --admin-addr")
	p.do("regroup", "--cancel").exits(0, "Cancelled the regroup")
	if groups := p.poolStatus().Groups; groups != nil {
		t.Fatalf("after a cancellation: %+v", groups)
	}

	p.do("regroup").exits(0, `Moved \d+ keys. The pool is now grouped, with unit_bits 16`, "Overrides left: 0,", "Set unit_bits: 16 .* accepting 64")
	verify(t, addr, keys)
	rig.Config.UnitBits = 16
	p.reload(poolText("alpha", addr, rig), reloaded)
	verify(t, addr, keys)
	p.do("status").exits(0, "Kind: grouped, with unit_bits 16 and 0 of at most 250000 overrides", `MEMORY +GROUPS\nn0 .* 327\d\d\n`)
}

func TestOverridesAreShownAndSentHome(t *testing.T) {
	t.Parallel()
	rig, addr := proxytest.NewGrouped(t, 2), redistest.FreeAddr(t)
	p := startProxy(t, poolText("alpha", addr, rig)+"  max_overrides: 4\n", nil)
	fill(t, addr, 10)
	client := admin.Client{Addr: p.adminAddr}
	home := rig.Holders("key:0")[0]
	for i := range 3 {
		if advice := p.poolStatus().Advice; advice != nil {
			t.Errorf("with %d overrides of 4: %q", i, advice)
		}
		_, err := client.Move(t.Context(), proxytest.Key(i), proxytest.Name(1-rig.Holders(proxytest.Key(i))[0]), mover.Consent{})
		redistest.Must(t, err)
	}
	p.do("status").exits(0, "3 of at most 4 overrides", "Advice: The pool has 3 of the 4 overrides")
	status := decoded[admin.Status](p.do("status", "--json").exits(0)).Pools[0]
	if status.Kind != pool.Grouped || status.Groups.Overrides != 3 || status.Nodes[0].Groups+status.Nodes[1].Groups != 1<<16 {
		t.Errorf("%+v", status)
	}

	p.do("locate", "key:0").exits(0, fmt.Sprintf(`is on n%d .*\nAn override places it. Its group is on n%d`, 1-home, home))
	p.do("move", "key:0", "n0", "--home").exits(1, "want `ideaproxy move KEY --home`")
	p.do("move", "key:0", "--home").exits(0, fmt.Sprintf(`\Akey:0 is on n%d \S+\n\z`, home))
	proxytest.Dial(t, addr).Want("DEL key:1", ":1")
	p.do("sweep").exits(0, "Dropped 1 override\\.")
	p.do("regroup").exits(0, "grouped already.* Moved 0 keys home", "Overrides left: 1,", "--pinned")
	if r := decoded[admin.RegroupReport](p.do("regroup", "--pinned", "--json").exits(0)); !r.Already || r.Moved != 1 || r.Overrides != 0 || r.MaxOverrides != 4 {
		t.Errorf("%+v", r)
	}
	proxytest.Dial(t, addr).Want("EXISTS key:0 key:1 key:2", ":2")

	p.do("node", "add", redistest.Start(t).Addr+":1", "n2").exits(0, "gets no keys, not even new ones, until a rebalance")
	if out := p.do("node", "add", rig.Nodes[0].Addr+":2", "n0").exits(0).stdout.String(); strings.Contains(out, "gets no keys") {
		t.Errorf("of a node that has groups: %s", out)
	}
}

// The servers' ACL logs show any command that was denied, even one whose failure went unnoticed.
func TestTheDocumentedRightsAreEnoughForGroups(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/security.md")
	redistest.Must(t, err)
	users := regexp.MustCompile(`(?m)^user (.*)$`).FindAllStringSubmatch(string(page), -1)
	rig := proxytest.New(t, 3)
	servers := append([]*redistest.Server{rig.Directory}, rig.Nodes...)
	for _, s := range servers {
		user := users[0][1]
		if s == rig.Directory {
			user = users[1][1]
		}
		proxytest.Dial(t, s.Addr).Want("ACL SETUSER "+user, "+OK")
	}
	rig.Config.UnitBits = 64
	rig.Config.Directory = "redis://ideaproxy:PASSWORD@" + rig.Directory.Addr
	rig.Config.NodeLogin = config.Login{User: "ideaproxy", Password: "PASSWORD"}

	p := rig.Start()
	p.Fill(0, 200)
	p.Pool().Advise(t.Context(), p.Pool().Status(t.Context()))
	_, err = p.Regroup(mover.RegroupOptions{})
	redistest.Must(t, err)
	redistest.Eventually(t, "the entries to be freed", func() bool { return rig.Directory.Keys() < 10 })
	p.Dial().Want("COPY "+rig.KeyOn(0)+" "+rig.KeyOn(1), ":0")
	generation := p.Pool().View().Generation
	rig.Directory.Client.FlushAll(t.Context())
	redistest.Eventually(t, "a rebuild", func() bool { v := p.Pool().View(); return v.Generation != generation && v.Complete() })
	_, err = p.Regroup(mover.RegroupOptions{Options: mover.HomingOptions{Pinned: true}})
	redistest.Must(t, err)
	_, err = p.Drain(0, mover.MoveOptions{})
	redistest.Must(t, err)
	p.Verify(0, 200)
	for _, s := range servers {
		proxytest.Dial(t, s.Addr).Want("ACL LOG", "*0\r\n")
	}
}
