package node

import (
	"errors"
	"net"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func dialForProbe(t *testing.T, s *redistest.Server, d Dialer) (*Conn, error) {
	t.Helper()
	d.Pool = "alpha"
	d.Timeout = 30 * time.Second
	c, err := d.Dial(t.Context(), s.Addr, Name{Role: Control})
	if err == nil {
		t.Cleanup(c.Close)
	}
	return c, err
}

func connectForProbe(t *testing.T, s *redistest.Server) *Conn {
	t.Helper()
	c, err := dialForProbe(t, s, Dialer{})
	redistest.Must(t, err)
	return c
}

// connectWithRules logs in as a user who has only these ACL rules.
func connectWithRules(t *testing.T, admin *Conn, s *redistest.Server, rules string) (*Conn, error) {
	t.Helper()
	_, err := admin.Do(strings.Fields("ACL SETUSER limited reset on >secret " + rules)...)
	redistest.Must(t, err)
	return dialForProbe(t, s, Dialer{User: "limited", Password: "secret"})
}

func wantUnfit(t *testing.T, err error, words ...string) {
	t.Helper()
	if !errors.Is(err, ErrUnfit) {
		t.Fatalf("error = %v, want ErrUnfit with %q", err, words)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("error = %v, want %q in it", err, word)
		}
	}
}

func TestProbePassesTheDocumentedRights(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/security.md")
	redistest.Must(t, err)
	line := regexp.MustCompile(`user ideaproxy on >PASSWORD (~\* .*)`).FindSubmatch(page)
	if line == nil {
		t.Fatal("the page has no ACL line for a node")
	}
	s := redistest.Start(t)
	c, err := connectWithRules(t, connectForProbe(t, s), s, string(line[1])+" -flushdb")
	redistest.Must(t, err)
	redistest.Must(t, c.Probe())
}

func TestProbeNamesEachForbiddenCommand(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	admin := connectForProbe(t, s)
	for right := range strings.FieldsSeq(`client|setname client|id client|list client|kill client|unblock client|tracking
		info dbsize scan exists type dump restore pttl unlink rename renamenx memory|usage wait watch multi exec discard
		eval script|load function|load function|list function|delete`) {
		c, err := connectWithRules(t, admin, s, "~* +@all")
		redistest.Must(t, err)
		_, err = admin.Do("ACL", "SETUSER", "limited", "-"+right)
		redistest.Must(t, err)
		wantUnfit(t, c.Probe(), "user +"+right+" with")
	}
}

func TestProbeNamesAllThatIsMissing(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t, "--rename-command", "HELLO", "hi", "--rename-command", "MEMORY", "mem", "--rename-command", "EXEC", "go")
	c, err := connectWithRules(t, connectForProbe(t, s), s, "~app:* +@all -restore -multi -wait")
	redistest.Must(t, err)
	c.Version, c.Server = "6.2.14", "Redis 6.2.14"
	wantUnfit(t, c.Probe(), "Redis 6.2.14", "7.0 or later", "lacks EXEC, HELLO, MEMORY USAGE", "rename-command",
		"+multi +restore +wait", "~ideaproxy:{*")
}

func TestProbeChangesNothing(t *testing.T) {
	t.Parallel()
	for _, rules := range []string{"~* +@all", "~* +@all -multi"} {
		s := redistest.Start(t)
		c, err := connectWithRules(t, connectForProbe(t, s), s, rules)
		redistest.Must(t, err)
		state := func() string {
			client, err := c.Do("CLIENT", "INFO")
			redistest.Must(t, err)
			info := Info(s.Client.Info(t.Context()).Val())
			settings := regexp.MustCompile(` (name|flags|multi|resp|redir)=\S*`).FindAllString(string(client.Text), -1)
			return strings.Join(append(settings, info.Field("rdb_changes_since_last_save"), info.Field("number_of_cached_scripts")), " ")
		}
		before := state()
		if err := c.Probe(); (err != nil) != strings.Contains(rules, "-multi") {
			t.Errorf("with %q: %v", rules, err)
		}
		if after := state(); after != before {
			t.Errorf("with %q: %q became %q", rules, before, after)
		}
	}
}

func TestProbeSeesThroughPassingStates(t *testing.T) {
	t.Parallel()
	host, port, err := net.SplitHostPort(redistest.FreeAddr(t))
	redistest.Must(t, err)
	for code, commands := range map[string][]string{
		"OOM":        {"CONFIG SET maxmemory 1"},
		"READONLY":   {"REPLICAOF " + host + " " + port},
		"NOREPLICAS": {"CONFIG SET min-replicas-to-write 1"},
		"BUSY":       {"CONFIG SET busy-reply-threshold 1", "EVAL while(true)do\nend 0"},
		"LOADING": {
			"DEBUG POPULATE 5000 key 2000",
			"CONFIG SET rdbcompression no key-load-delay 20000 loading-process-events-interval-bytes 1024",
			"DEBUG RELOAD",
		},
	} {
		t.Run(code, func(t *testing.T) {
			t.Parallel()
			s := redistest.Start(t)
			admin := connectForProbe(t, s)
			fit := connectForProbe(t, s)
			unfit, err := connectWithRules(t, admin, s, "~* +@all -restore")
			redistest.Must(t, err)
			for _, command := range commands {
				admin.Send(strings.Split(command, " ")...)
			}
			redistest.Must(t, admin.Flush())
			redistest.Eventually(t, "a write is refused", func() bool {
				_, err := fit.Do("SET", "k", "v")
				return HasCode(err, code)
			})
			redistest.Must(t, fit.Probe())
			wantUnfit(t, unfit.Probe(), "user +restore with")
		})
	}
}

func TestProbeOfADeadServerIsNoRefusal(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	c := connectForProbe(t, s)
	s.Kill()
	if err := c.Probe(); err == nil || errors.Is(err, ErrUnfit) {
		t.Errorf("error = %v, want that of the connection", err)
	}
}

func TestGreetingRefusesUnfitServers(t *testing.T) {
	t.Parallel()
	_, bus, err := net.SplitHostPort(redistest.FreeAddr(t))
	redistest.Must(t, err)
	for want, args := range map[string][]string{
		"cluster mode":   {"--cluster-enabled", "yes", "--cluster-port", bus},
		"sentinel mode":  {"--sentinel"},
		"CLIENT or INFO": {"--rename-command", "CLIENT", "hidden"},
	} {
		s := redistest.Start(t, args...)
		for db := range 2 {
			_, err := dialForProbe(t, s, Dialer{DB: db})
			wantUnfit(t, err, want)
		}
	}
	_, err = dialForProbe(t, redistest.Start(t), Dialer{DB: 99})
	if !IsReply(err) {
		t.Errorf("error = %v, want the refusal of SELECT", err)
	}
}

func TestServerIsDescribed(t *testing.T) {
	t.Parallel()
	for info, want := range map[Info]string{
		"\nredis_version:7.0.15\r\nredis_mode:standalone\r\n":                      `Redis 7.0.15 "standalone"`,
		"\nredis_version:7.2.4\r\nvalkey_version:8.0.1\r\nserver_mode:cluster\r\n": `Valkey 8.0.1 "cluster"`,
	} {
		if got := describeServer(info) + " " + strconv.Quote(serverMode(info)); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
