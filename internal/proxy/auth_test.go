package proxy_test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got %v, want %q", err, part)
		}
	}
}

func tell(t *testing.T, s *redistest.Server, command string) {
	t.Helper()
	var args []any
	for word := range strings.FieldsSeq(command) {
		args = append(args, word)
	}
	if err := s.Client.Do(t.Context(), args...).Err(); err != nil {
		t.Fatalf("%s: %v", command, err)
	}
}

func TestClientsHaveALoginOfTheirOwn(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1, "--requirepass", "nodes")
	rig.Config.RedisAuth, rig.Config.ClientLogin = "nodes", config.Login{User: "app", Password: "pw"}
	p := rig.Start()
	c := p.Dial()
	for _, wrong := range []string{
		"AUTH pw", "AUTH nodes", "AUTH default pw", "AUTH default nodes", "AUTH app nodes", "AUTH app p", "AUTH app pww", "AUTH App pw",
		"HELLO 3 AUTH app nodes", "HELLO 3 AUTH default pw",
	} {
		c.Want(wrong, "-WRONGPASS")
		c.Want("GET k", "-NOAUTH")
	}
	c.Want("HELLO 3 AUTH app pw", "%7")
	c.Want("SET k v", "+OK")
	if info := c.Do("CLIENT", "INFO"); !strings.Contains(info, " user=app ") {
		t.Errorf("CLIENT INFO is %q", info)
	}
	c.Want("RESET", "+RESET")
	c.Want("GET k", "-NOAUTH")

	// A large command may follow the login at once.
	c.Send("AUTH", "app", "pw")
	c.Send("SET", "k", strings.Repeat("v", 1<<20))
	c.Expect("+OK")
	c.Expect("+OK")

	rig.Config.ClientLogin.Password = "new"
	if err := p.Reload(); err != nil {
		t.Fatal(err)
	}
	c.Want("STRLEN k", ":1048576")
	p.Dial().Want("AUTH app pw", "-WRONGPASS")
	p.Dial().Want("AUTH app new", "+OK")
}

func TestNothingButTheHandshakeRunsBeforeALogin(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	rig.Config.ClientLogin.Password = "pw"
	p := rig.Start()
	commands, err := rig.Nodes[0].Client.Command(t.Context()).Result()
	if err != nil || len(commands) < 200 {
		t.Fatal(len(commands), err)
	}
	delete(commands, "quit")
	delete(commands, "reset")
	refusal := regexp.MustCompile(`^-(NOAUTH|WRONGPASS|NOPROTO|EXECABORT|ERR (wrong number|unknown command|syntax error))`)
	c := p.Dial()
	for name := range commands {
		for args := range 6 {
			got := c.Do(append([]string{name}, strings.Fields(strings.Repeat("1 ", args))...)...)
			if !refusal.MatchString(got) {
				t.Errorf("%s with %d arguments: %q", name, args, got)
			}
		}
	}
	if keys := rig.Nodes[0].Keys(); keys != 0 {
		t.Errorf("the node has %d keys", keys)
	}

	for _, head := range []string{"*2\r\n$4\r\nAUTH\r\n$100000000\r\n", "*1000000\r\n"} {
		big := p.Dial()
		_ = big.SetDeadline(time.Now().Add(time.Minute))
		_, _ = big.Write([]byte(head + strings.Repeat("$1\r\nx\r\n", 20_000))) // it may be closed before the end
		for err = nil; err == nil; {
			_, err = big.Read(make([]byte, 1024))
		}
		if os.IsTimeout(err) {
			t.Errorf("%q and 140,000 bytes did not close the client", head)
		}
	}
	c.Want("AUTH pw", "+OK")
}

// The places of the ACL lines in docs/security.md.
const (
	nodeRights = iota
	directoryRights
	sentinelRights
)

// restrict gives a server the documented user, and locks the default one against new connections.
// The test fails if that user is ever denied anything.
func restrict(t *testing.T, s *redistest.Server, which int, password string) {
	t.Helper()
	page, err := os.ReadFile("../../docs/security.md")
	if err != nil {
		t.Fatal(err)
	}
	line, _, _ := strings.Cut(strings.Split(string(page), "\nuser ")[1+which], "\n")
	tell(t, s, "ACL SETUSER "+strings.Replace(line, "PASSWORD", password, 1))
	tell(t, s, "ACL SETUSER default >locked") // the test's own connection stays
	t.Cleanup(func() {
		admin := proxytest.Dial(t, s.Client.Options().Addr)
		admin.Want("AUTH locked", "+OK")
		if denied := admin.Do("ACL", "LOG"); denied != "*0\r\n" {
			t.Errorf("denied on %s: %q", s.Addr, denied)
		}
	})
}

// exercise has a pool of three nodes do every kind of work, and leaves it with two.
func exercise(t *testing.T, rig *proxytest.Rig) {
	t.Helper()
	p := rig.Start()
	p.Fill(0, 300)
	c, blocked, listener := p.Login(), p.Login(), p.Login()
	c.Want("MSET {t}a 1 {t}b 2", "+OK")
	c.Want("SCRIPT LOAD return(1)", "$40")
	c.Want("DBSIZE", ":302")
	c.Want("SCAN 0", "*2")
	c.Want("NOSUCHCOMMAND", "-ERR unknown command")
	listener.Want("SUBSCRIBE news", "*3")
	c.Want("PUBLISH news hello", ":1")
	listener.Expect("*3\r\n$7\r\nmessage")

	a, b := rig.KeyOn(0), rig.KeyOn(1)
	c.Want("MULTI", "+OK")
	c.Want("STRLEN "+a, "+QUEUED")
	c.Want("STRLEN "+b, "+QUEUED")
	c.Want("EXEC", "*2\r\n:")
	if on := rig.Holders(a); len(on) != 1 || fmt.Sprint(on) != fmt.Sprint(rig.Holders(b)) {
		t.Fatalf("%s and %s were not gathered", a, b)
	}

	drained := rig.Holders("{t}a")[0]
	blocked.SendRaw("BLPOP {t}queue 0\r\n")
	redistest.Eventually(t, "the command to block", func() bool {
		return strings.Contains(rig.Nodes[drained].Client.Info(t.Context(), "clients").Val(), "blocked_clients:1")
	})
	if _, err := p.Drain(drained, mover.MoveOptions{}); err != nil || rig.Nodes[drained].Keys() != 0 {
		t.Fatal(err, rig.Counts())
	}
	c.Want("RPUSH {t}queue job", ":1")
	blocked.Expect("*2")

	c.Want("SET gone v", "+OK")
	redistest.Must(t, p.Move("gone", (drained+1)%3)) // a grouped pool has nothing to sweep but overrides
	c.Want("DEL gone", ":1")
	if report, err := p.Sweep(); err != nil || report.Dropped == 0 {
		t.Fatal(report, err)
	}

	before := p.Pool().View().Generation
	tell(t, rig.Directory, "DEL ideaproxy:{alpha}:meta")
	redistest.Eventually(t, "a rebuild", func() bool { return p.Pool().View().Generation != before })
	p.AwaitReady()
	p.Verify(0, 300)
	if report := p.Check(false); report.Problems() != 0 {
		t.Fatalf("%+v", report)
	}
	c.Want("FLUSHALL", "+OK")
	p.Close()
}

func TestTheDocumentedRightsAreEnough(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	for _, n := range rig.Nodes {
		restrict(t, n, nodeRights, "np")
	}
	restrict(t, rig.Directory, directoryRights, "dp")
	rig.Config.Directory = "redis://ideaproxy:dp@" + rig.Directory.Addr
	rig.Config.NodeLogin, rig.Config.ClientLogin = config.Login{User: "ideaproxy", Password: "np"}, config.Login{User: "app", Password: "cp"}
	exercise(t, rig)
}

func TestTheDocumentedRightsAreEnoughForEachKindOfDirectory(t *testing.T) {
	t.Parallel()
	use := func(t *testing.T, rig *proxytest.Rig) {
		p := rig.Start()
		p.Fill(0, 100)
		if _, err := p.Drain(0, mover.MoveOptions{}); err != nil {
			t.Fatal(err)
		}
		p.Verify(0, 100)
	}
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		rig, cluster := proxytest.New(t, 2), redistest.StartCluster(t)
		for _, s := range cluster.Masters {
			restrict(t, s, directoryRights, "dp")
		}
		rig.Config.Directory = strings.Replace(cluster.URL(), "//", "//ideaproxy:dp@", 1)
		use(t, rig)
	})
	t.Run("Sentinel, over TLS", func(t *testing.T) {
		t.Parallel()
		rig, ca := proxytest.New(t, 2), redistest.NewCA(t)
		group := ca.StartSentinel(t)
		restrict(t, group.Master(), directoryRights, "dp")
		restrict(t, group.Watcher, sentinelRights, "sp")
		rig.Config.Directory = strings.Replace(group.URL(), "//", "//ideaproxy:sp@", 1) + "&username=ideaproxy&password=dp&db=1"
		rig.Config.DirectoryTLS = settings(ca, ca.Issue(time.Hour))
		use(t, rig)
	})
}

func TestANodeThatCannotFenceIsNamedEarly(t *testing.T) {
	t.Parallel()
	for cure, args := range map[string][]string{
		"give the proxy's user +client|kill": strings.Fields("--user default on nopass ~* &* +@all -client|kill"),
		"give the proxy's user +client|list": strings.Fields("--user default on nopass ~* &* +@all -client|list"),
		"remove the rename-command":          {"--rename-command", "CLIENT", "HIDDEN"},
	} {
		t.Run(cure, func(t *testing.T) {
			t.Parallel()
			rig, bad := proxytest.New(t, 1), redistest.Start(t, args...)
			err := rig.Start().Pool().Operate(func(m *mover.Mover) error {
				return m.Add(t.Context(), store.Node{Name: "bad", Addr: bad.Addr, Weight: 1}, mover.AddOptions{})
			})
			wantError(t, err, "node bad: it forbids CLIENT", cure)

			rig.Config.Name, rig.Config.Servers[0].Addr = "beta", bad.Addr
			_, err = proxy.Start(rig.Config, rig.Options)
			wantError(t, err, "node n0: it forbids CLIENT", cure)
		})
	}
}

func TestANodeThatLosesItsRightToFenceServesOnAndSaysSo(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	tell(t, rig.Nodes[0], "ACL SETUSER default -client|kill")
	rig.AwaitLog(`level=ERROR .* node=n0 .*it forbids CLIENT`)
	if n := p.Pool().Status(t.Context()).Nodes[0]; !strings.Contains(n.Error, "+client|kill") {
		t.Errorf("the status is %+v", n)
	}
	p.Dial().Await("SET k v", "+OK")
}

func TestAServerThatLacksSomethingIsRefusedAtTheStartAndByNodeAdd(t *testing.T) {
	t.Parallel()
	for missing, args := range map[string]string{
		"MEMORY":       "--rename-command MEMORY hidden",
		"RESTORE":      "--user default on nopass ~* &* +@all -restore",
		"HELLO":        "--rename-command HELLO hidden",
		"FUNCTION":     "--user default on nopass ~* &* +@all -function",
		"cluster mode": "--cluster-enabled yes --cluster-port " + strings.TrimPrefix(redistest.FreeAddr(t), "127.0.0.1:"),
	} {
		t.Run(missing, func(t *testing.T) {
			t.Parallel()
			rig, bad := proxytest.New(t, 1), redistest.Start(t, strings.Fields(args)...)
			err := rig.Start().Pool().Operate(func(m *mover.Mover) error {
				return m.Add(t.Context(), store.Node{Name: "bad", Addr: bad.Addr, Weight: 1}, mover.AddOptions{DryRun: true})
			})
			wantError(t, err, "node bad: ", missing)
			rig.Config.Servers = append(rig.Config.Servers, config.Server{Name: "bad", Addr: bad.Addr, Weight: 1})
			_, err = proxy.Start(rig.Config, rig.Options)
			wantError(t, err, "node bad: ", missing)
		})
	}
}

func TestARefusedLoginIsExplainedWithoutThePassword(t *testing.T) {
	t.Parallel()
	rig := proxytest.Of(t, redistest.Start(t), redistest.Start(t, "--requirepass", "other"), redistest.Start(t, "--rename-command", "AUTH", "HIDDEN"))
	rig.Launch()
	rig.AwaitLog("node=n0 .*it wants a password")
	rig.Config.NodeLogin.Password = "hunter2"
	status := rig.Launch().Pool().Status(t.Context())
	rig.AwaitLog("node=n0 .*it refused the config's user or password: WRONGPASS")
	rig.AwaitLog("node=n1 .*it refused the config's user or password: ERR unknown command")
	if all := fmt.Sprint(status, rig.Log()); strings.Contains(all, "hunter2") {
		t.Errorf("the password shows in %s", all)
	}
}
