package main

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func filledPool(t *testing.T, nodes, keys int) (rig *proxytest.Rig, p running, addr string) {
	rig, addr = proxytest.New(t, nodes), redistest.FreeAddr(t)
	p = startProxy(t, poolText("alpha", addr, rig), nil)
	fill(t, addr, keys)
	return rig, p, addr
}

func (p running) locate(key string) pool.Location {
	p.t.Helper()
	at, err := admin.Client{Addr: p.adminAddr}.Locate(p.t.Context(), key)
	redistest.Must(p.t, err)
	return at
}

func TestAddRebalanceDrainSweep(t *testing.T) {
	rig, p, addr := filledPool(t, 2, 1200)
	rig.Nodes = append(rig.Nodes, redistest.Start(t))
	line := rig.Nodes[2].Addr + ":1"
	holds := func(want ...int64) {
		t.Helper()
		if got := rig.Counts(); !slices.Equal(got, want) {
			t.Fatalf("the nodes hold %v, want %v", got, want)
		}
	}

	p.do("node", "add", line, "n2", "--dry-run").exits(0, "Would add n2")
	if status := decoded[admin.Status](p.do("status", "--json").exits(0)); len(status.Pools[0].Nodes) != 2 {
		t.Fatalf("after a dry run: %+v", status)
	}
	p.do("node", "add", line, "n1").exits(1, "--force")
	p.do("node", "add", line, "n2").exits(0, "- "+line+" n2", "ideaproxy rebalance --admin-addr "+p.adminAddr)

	p.do("rebalance", "--dry-run").exits(0, "Would move 400 keys")
	p.do("rebalance", "--max-bytes", "1").exits(0, "Moved 0 keys", `skipped +and \d+ more`)
	if report := decoded[mover.MoveReport](p.do("rebalance", "--json").exits(0)); report.Moved != 400 {
		t.Fatalf("%+v", report)
	}
	holds(400, 400, 400)

	p.do("node", "drain", "n9").exits(1, `no node named "n9"`)
	p.do("node", "drain", "n0", "--dry-run").exits(0, "Would move 400 keys off n0")
	p.do("node", "drain", "n0").exits(0, "Moved 400 keys", "n0 is retired")
	holds(0, 600, 600)
	verify(t, addr, 1200)

	if proxytest.Grouped() { // only an override outlives its key
		p.do("move", "key:1", "n1").exits(0)
		p.do("move", "key:2", "n1").exits(0)
	}
	proxytest.Dial(t, addr).Want("DEL key:1 key:2", ":2")
	p.do("sweep", "--dry-run").exits(0, "Would drop 2 "+byKind("entries", "overrides"))
	p.do("sweep").exits(0, "Dropped 2 "+byKind("entries", "overrides"))
	p.do("locate", "key:1").exits(0, byKind("key:1 is on no node", `key:1 is on n\d \S+\n\z`))
	p.do("check").exits(0, "Checked 1198 keys: 0 problems")
}

func TestStatusShowsTrafficAndKeys(t *testing.T) {
	t.Parallel()
	rig, p, addr := filledPool(t, 2, 10)
	const hot = "hot\t\x1b[2J"
	c := proxytest.Dial(t, addr)
	c.Do("SET", "big", strings.Repeat("v", 100<<10))
	c.Do("INCR", "big")
	for range 200 {
		c.Send("INCR", hot)
	}
	for range 200 {
		c.Receive()
	}
	p.do("status").exits(0, "212 requests and 1 error so far, 2 clients now",
		`HOTTEST KEYS\n[\d.]+ +`+proxytest.Name(rig.Holders(hot)[0])+" +"+regexp.QuoteMeta(strconv.Quote(hot)),
		`BIGGEST KEYS\n100.0 KiB +`+proxytest.Name(rig.Holders("big")[0])+" +big")
}

func TestMove(t *testing.T) {
	t.Parallel()
	rig, p, addr := filledPool(t, 2, 10)
	const odd = "two words\xff"
	c := proxytest.Dial(t, addr)
	c.Do("SET", odd, "v")
	other := 1 - rig.Holders(odd)[0]

	p.do("move", "--quoted", `"two words\xff"`, proxytest.Name(other)).exits(0, "is on "+proxytest.Name(other))
	if holders := rig.Holders(odd); !slices.Equal(holders, []int{other}) || c.Do("GET", odd) != proxytest.Bulk("v") {
		t.Errorf("after the move to node %d it is on %v", other, holders)
	}
	p.do("move", "key:1", "n9").exits(1, `"n9"`)
	p.do("move", "absent", "n0").exits(1, "no key absent")
}

func TestCheckSaysHowToResolveWhatItFinds(t *testing.T) {
	rig, p, addr := filledPool(t, 2, 10)
	const odd = "two words\x00\x1b[2J"
	c := proxytest.Dial(t, addr)
	c.Do("SET", odd, "served")
	other := 1 - rig.Holders(odd)[0]
	rig.Nodes[other].Client.Set(t.Context(), odd, "hidden", 0)
	// A grouped pool has no orphans. There a key that clients do not see is a stray, away from its group's node.
	unseen := 0
	if p.locate("lost").Node == "n0" {
		unseen = 1
	}
	rig.Nodes[unseen].Client.Set(t.Context(), "lost", "found", 0)

	listed := p.do("check").exits(1, byKind("orphan", "stray")+" +"+proxytest.Name(unseen)+" +lost", "check --fix", "resolve KEY NODE", "--quoted", "2 problems remain")
	shown := listed.await(`duplicate +n\d +(".*")`)
	p.do("locate", "--quoted", shown).exits(0, regexp.QuoteMeta(shown)+" is on "+proxytest.Name(1-other))
	p.do("resolve", "--quoted", shown, proxytest.Name(other)).exits(0, "Kept the value")
	if got := c.Do("GET", odd); got != proxytest.Bulk("hidden") {
		t.Fatalf("after resolve: %q", got)
	}

	if report := decoded[mover.CheckReport](p.do("check", "--json").exits(1)); report.Problems() != 1 {
		t.Fatalf("%+v", report)
	}
	p.do("check", "--fix").exits(0, "1 problem, 1 fixed")
	if proxytest.Grouped() { // a stray is set aside
		p.do("restore", "--kept").exits(0, "Restored 1 key")
	}
	c.Want("GET lost", proxytest.Bulk("found"))
}

func TestAConflictOutlastsFix(t *testing.T) {
	rig, addr := proxytest.New(t, 2), redistest.FreeAddr(t)
	for i, n := range rig.Nodes {
		n.Client.Set(t.Context(), "k", fmt.Sprint("value", i), 0)
	}
	p := startProxy(t, poolText("alpha", addr, rig), nil)
	p.do("locate", "k").exits(0, "k is not served")
	p.do("check", "--fix").exits(1, "conflict +n0 +k", "conflict +n1 +k", "resolve KEY NODE")
	p.do("resolve", "k", "n1").exits(0, "k is on n")
	proxytest.Dial(t, addr).Want("GET k", proxytest.Bulk("value1"))
}

func TestANodeLeftOutIsNotASuccess(t *testing.T) {
	rig, p, _ := filledPool(t, 3, 30)
	p.do("move", "key:0", "n2").exits(0) // a grouped pool's sweep needs only the nodes that have overrides
	rig.Nodes[2].Kill()
	p.do("status").exits(0, "n2 .* down")
	p.do("rebalance").exits(1, "unavailable +n2", "left out")
	p.do("sweep").exits(1, "unavailable +n2", "left out")
	p.do("check").exits(1, "unavailable +n2", "drain NODE --force")
	p.do("node", "drain", "n2").exits(1, "--force")
	p.do("node", "drain", "n2", "--force").exits(0, "retired")
	p.do("rebalance").exits(0)
}

func TestADrainCutShortSaysToRunItAgain(t *testing.T) {
	rig, p, addr := filledPool(t, 2, 4000)
	slowDrain := func() *process {
		drain := p.do("node", "drain", "n0", "--rate", "50")
		drain.await(`moving keys: \d+ of \d+`)
		return drain
	}
	drain := slowDrain()
	p.do("status").exits(0, `a drain by \S+ has moved \d+ keys? of \d+ keys, now from n0 to n1`)
	drain.signal(syscall.SIGINT)
	drain.exits(1, "run the command again")

	drain = slowDrain()
	p.signal(syscall.SIGTERM)
	drain.exits(1, "shutting down.*run it again")
	p.exits(0)

	p = startProxy(t, poolText("alpha", addr, rig), nil)
	p.do("node", "drain", "n0").exits(0, "retired")
	verify(t, addr, 4000)
}

func TestKeysSetAsideAreListedRestoredAndDiscarded(t *testing.T) {
	rig, p, addr := filledPool(t, 2, 10)
	c := proxytest.Dial(t, addr)
	c.Want("MSET lost v replaced v", "+OK")
	for _, key := range []string{"lost", "replaced"} {
		p.do("move", key, "n0").exits(0)
	}
	rig.Nodes[0].Client.Save(t.Context())
	for _, key := range []string{"lost", "replaced"} {
		p.do("move", key, "n1").exits(0)
	}
	rig.Nodes[1].Client.Del(t.Context(), "lost")
	c.Want("SET replaced new", "+OK")
	rig.Nodes[0].Restart()
	p.await("were set aside")

	p.do("check").exits(1, "aside +n0 +lost +since 20", "kept +n0 +replaced", "ideaproxy restore", "1 problem remains")
	p.do("restore", "--dry-run").exits(0, "Would restore up to 1 key")
	p.do("restore").exits(0, "Restored 1 key")
	c.Await("MGET lost replaced", "*2\r\n$1\r\nv\r\n$3\r\nnew")
	p.do("check").exits(0, "0 problems", "ideaproxy discard")
	p.do("discard").exits(0, "Deleted 1 copy")
}
