package main

import (
	"encoding/base64"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestMistakesGetOneLine(t *testing.T) {
	text := poolText("alpha", redistest.FreeAddr(t), proxytest.New(t, 1))
	good, bad := writeFile(t, text), writeFile(t, text+"  timout: 5\n")
	free := redistest.FreeAddr(t)
	_, port, _ := net.SplitHostPort(free)
	for _, tc := range []struct {
		args []string
		want string
	}{
		{[]string{"-c", bad}, regexp.QuoteMeta(bad) + ":10: .*did you mean timeout"},
		{[]string{"-c", good, "-m", "511"}, "--mbuf-size"},
		{[]string{"-c", good, "-v", "-1"}, "--verbose"},
		{[]string{"-c", good, "-o", good + "/log"}, "--output"},
		{[]string{"-d", "-c", bad}, ":10: .*timout"},
		{[]string{"-c", good + ".missing"}, "no such file"},
		{[]string{"-c", good, "-s", "0"}, "--stats-port"},
		{[]string{"-c", good, "-a", free}, "--stats-addr"},
		{[]string{"-c", good, "--threads", "-1"}, "--threads"},
		{[]string{"-c", good, "--max-buffer-mib", "63"}, "--max-buffer-mib 63: want 64"},
		{[]string{"-c", good, "--log-format", "xml"}, "want text or json"},
		{[]string{"-c", good, "--admin-addr", port}, "HOST:PORT"},
		{[]string{"-c", good, "--join", free}, "need --gossip-addr"},
		{[]string{"-c", good, "--gossip-addr", "0.0.0.0:" + port}, "not on loopback.*--gossip-key-file"},
		{[]string{"-c", good, "--gossip-addr", free, "--gossip-key-file", writeFile(t, "")}, "base64"},
		{[]string{"--nonsense"}, "unknown flag"},
		{[]string{"staus"}, "did you mean status"},
		{[]string{"node"}, "node add"},
		{[]string{"node", "remove", "n0"}, "unknown command"},
		{[]string{"locate", "--admin-addr", free}, "locate KEY"},
		{[]string{"locate", "--quoted", "bare", "--admin-addr", free}, "double quotes"},
		{[]string{"status", "--admin-addr", free}, "start the proxy with --admin-addr " + free},
		{[]string{"demo", "--nodes", "0", "--port", "0", "--admin-port", "0"}, "2 to 64 nodes"},
	} {
		run(t, tc.args...).exits(1, `\Aideaproxy: .*`+tc.want+`.*\n\z`)
	}
}

// socketPath is short: the path of t.TempDir can be too long for a socket.
func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "sock")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

func TestTwoPoolsSurviveKill9(t *testing.T) {
	alpha, beta := proxytest.New(t, 2), proxytest.New(t, 1)
	addr, socket := redistest.FreeAddr(t), socketPath(t)
	conf := poolText("alpha", addr, alpha) + poolText("beta", socket, beta)
	p := startProxy(t, conf, nil)
	fill(t, addr, 2000)
	fill(t, socket, 300)
	p.signal(syscall.SIGKILL)
	p.exits(-1, "pool=alpha addr="+addr, "pool=beta addr="+regexp.QuoteMeta(socket))

	p = startProxy(t, conf, nil, "--threads", "2")
	verify(t, addr, 2000)
	verify(t, socket, 300)
	p.do("status").exits(0, "Pool alpha is ready", "Pool beta is ready", `n0 .* active +300 `)
	p.do("locate", "key:1000").exits(1, "--pool.*alpha, beta")
	p.do("locate", "key:1000", "--pool", "alpha").exits(0, "is on "+proxytest.Name(alpha.Holders("key:1000")[0]))
	p.do("locate", "key:1000", "--pool", "beta").exits(0, byKind("is on no node", beta.Nodes[0].Addr))

	p.signal(syscall.SIGHUP)
	p.signal(syscall.SIGINT)
	p.exits(0)
	if _, err := os.Lstat(socket); err == nil {
		t.Error("the socket was left behind")
	}
}

func TestAPoolThatCannotStartStopsTheOthers(t *testing.T) {
	socket, beta := socketPath(t), proxytest.New(t, 1)
	taken := beta.Directory.Addr
	conf := poolText("alpha", socket, proxytest.New(t, 1)) + poolText("beta", taken, beta)
	run(t, "-c", writeFile(t, conf)).exits(1, "ideaproxy: pool beta: .*address already in use")
	if _, err := os.Lstat(socket); err == nil {
		t.Error("the first pool was not closed")
	}
}

// stoppingWithAWriteInFlight returns a proxy that got SIGTERM while the relay holds a client's reply.
func stoppingWithAWriteInFlight(t *testing.T) (running, *proxytest.Conn, *redistest.Relay) {
	rig, addr := proxytest.New(t, 1), redistest.FreeAddr(t)
	relay := redistest.NewRelay(t, rig.Nodes[0].Addr)
	rig.Config.Servers[0].Addr = relay.Addr
	p := startProxy(t, poolText("alpha", addr, rig), nil)
	c := proxytest.Dial(t, addr)
	c.Want("INCR n", ":1")
	relay.HoldReplies()
	c.SendRaw("INCR n\r\n")
	redistest.Eventually(t, "the write to reach the node", func() bool { return rig.Nodes[0].Client.Get(t.Context(), "n").Val() == "2" })
	p.signal(syscall.SIGTERM)
	p.awaitReadyz(http.StatusServiceUnavailable)
	return p, c, relay
}

func TestSIGTERMFinishesWhatIsInFlight(t *testing.T) {
	p, c, relay := stoppingWithAWriteInFlight(t)
	relay.Heal()
	c.Expect(":2")
	c.ExpectClosed()
	p.exits(0)
}

func TestASecondSignalExitsAtOnce(t *testing.T) {
	p, _, _ := stoppingWithAWriteInFlight(t)
	p.signal(syscall.SIGTERM)
	p.exits(1, "exiting at once")
}

func TestProxiesGossipWithAKey(t *testing.T) {
	conf := poolText("alpha", "127.0.0.1:0", proxytest.New(t, 1))
	key := writeFile(t, base64.StdEncoding.EncodeToString([]byte("sixteen byte key"))+"\n")
	first := startProxy(t, conf, nil, "--gossip-addr", "127.0.0.1:0", "--gossip-key-file", key)
	seed := first.await(`gossip listening" addr=(\S+)`)
	keyless := startProxy(t, conf, nil, "--gossip-addr", "127.0.0.1:0", "--join", seed)
	first.await("not encrypted")
	keyless.signal(syscall.SIGKILL)
	second := startProxy(t, conf, nil, "--gossip-addr", "127.0.0.1:0", "--gossip-key-file", key, "--join", seed)
	first.await("joined.*" + second.await(`gossip listening" addr=(\S+)`))
}

func TestCommandsSendTheToken(t *testing.T) {
	env := []string{admin.TokenVariable + "=s3cret\n"}
	p := startProxy(t, poolText("alpha", redistest.FreeAddr(t), proxytest.New(t, 1)), env)
	p.do("status").exits(1, admin.TokenVariable)
	spawn(t, env, "sweep", "--admin-addr", p.adminAddr).exits(0, byKind("Dropped 0 entries", "Dropped 0 overrides"))
	if strings.Contains(p.stderr.String(), "s3cret") {
		t.Error("the token is in the log")
	}
}
