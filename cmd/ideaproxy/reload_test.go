package main

import (
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/twemtest"
)

const reloaded, refused = "configuration reloaded", "reload refused"

// reload rewrites the proxy's file, sends SIGHUP, and waits for the outcome.
func (p running) reload(conf, outcome string) {
	p.t.Helper()
	if err := os.WriteFile(p.confFile, []byte(conf), 0o600); err != nil {
		p.t.Fatal(err)
	}
	before := strings.Count(p.stderr.String(), outcome)
	p.signal(syscall.SIGHUP)
	redistest.Eventually(p.t, outcome, func() bool { return strings.Count(p.stderr.String(), outcome) > before })
}

func wantNoListener(t *testing.T, addr string) {
	t.Helper()
	if conn, err := net.Dial("tcp", addr); err == nil {
		conn.Close()
		t.Errorf("something listens on %s", addr)
	}
}

func TestReloadChangesAddsRenamesAndRemovesPools(t *testing.T) {
	rig := proxytest.New(t, 2)
	addr := map[string]string{}
	for _, name := range strings.Fields("same changed moved renamed removed added") {
		addr[name] = redistest.FreeAddr(t)
	}
	text := func(name string) string { return ringText(name, addr[name], rig) }
	p := startProxy(t, text("same")+text("changed")+text("renamed")+text("removed"), nil)
	clients := map[string]*proxytest.Conn{}
	for _, name := range strings.Fields("same changed renamed removed") {
		clients[name] = proxytest.Dial(t, addr[name])
		clients[name].Want("SET k v", "+OK")
	}

	p.reload(text("added")+text("same")+ringText("changed", addr["moved"], rig)+"  redis_db: 1\n"+ringText("fresh", addr["renamed"], rig), reloaded)
	clients["same"].Want("GET k", proxytest.Bulk("v"))
	clients["renamed"].Want("GET k", proxytest.Bulk("v"))
	clients["changed"].Want("GET k", "$-1")
	clients["removed"].ExpectClosed()
	proxytest.Dial(t, addr["added"]).Want("GET k", proxytest.Bulk("v"))
	proxytest.Dial(t, addr["moved"]).Want("GET k", "$-1")
	wantNoListener(t, addr["changed"])
	wantNoListener(t, addr["removed"])
	p.do("status").exits(0, "(?s)Pool added is ready.*Pool same is ready.*Pool changed is ready.*Pool fresh is ready")
	if stats := twemtest.ReadStats(t, p.statsAddr); !strings.Contains(stats, `"fresh"`) || strings.Contains(stats, `"removed"`) {
		t.Errorf("the stats are %s", stats)
	}
	if strings.Contains(p.stderr.String(), `"pool changed" pool=same`) {
		t.Error("an unchanged pool was reloaded")
	}
}

func TestABadReloadChangesNothing(t *testing.T) {
	rig, addr, moved, added := proxytest.New(t, 2), redistest.FreeAddr(t), redistest.FreeAddr(t), redistest.FreeAddr(t)
	p := startProxy(t, ringText("alpha", addr, rig), nil)
	c := proxytest.Dial(t, addr)
	c.Want("SET k v", "+OK")
	good := ringText("alpha", moved, rig) + "  redis_db: 1\n" + ringText("beta", added, rig)
	for bad, cause := range map[string]string{
		"":                     "no pools",
		good + "  timout: 5\n": "did you mean timeout",
		good + ringText("gamma", rig.Directory.Addr, rig): "pool gamma: .*address already in use",
	} {
		p.reload(bad, refused)
		p.await(cause)
		c.Want("GET k", proxytest.Bulk("v"))
		proxytest.Dial(t, addr).Want("GET k", proxytest.Bulk("v"))
		wantNoListener(t, moved)
		wantNoListener(t, added)
	}
	p.reload(good, reloaded)
	c.Want("GET k", "$-1")
}

func TestPasswordsStayOutOfLogsAndStatus(t *testing.T) {
	rig, addr := proxytest.New(t, 1, "--requirepass", "hunter2"), redistest.FreeAddr(t)
	if err := rig.Directory.Client.ConfigSet(t.Context(), "requirepass", "hunter3").Err(); err != nil {
		t.Fatal(err)
	}
	file := writeFile(t, "hunter3\n")
	conf := poolText("alpha", addr, rig) + "  redis_auth_env: SECRET\n  directory_password_file: " + file + "\n"
	p := startProxy(t, conf, []string{"SECRET=hunter2"}, "-v", "11")
	c := proxytest.Dial(t, addr)
	c.Want("SET k v", "-NOAUTH")
	c.Want("AUTH hunter2", "+OK")
	c.Want("SET k v", "+OK")
	status := p.do("status", "--json").exits(0)
	p.reload(strings.Replace(conf, file, writeFile(t, "hunter4"), 1), "reload")
	if all := p.stderr.String() + status.stdout.String() + p.do("status").exits(0).stdout.String(); strings.Contains(all, "hunter") {
		t.Errorf("a password shows in:\n%s", all)
	}
}
