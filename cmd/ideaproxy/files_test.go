package main

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// withFewFiles has the program run under a low limit on open files.
const withFewFiles = "IDEAPROXY_TEST_FEW_FILES"

func init() {
	if os.Getenv(withFewFiles) != "" {
		if err := unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 128, Max: 128}); err != nil {
			panic(err)
		}
	}
}

func clientTLS(own redistest.Certificate) string {
	return fmt.Sprintf("  client_tls:\n    cert_file: %s\n    key_file: %s\n", own.CertFile, own.KeyFile)
}

func TestRunningOutOfFilesRefusesOnlyNewClients(t *testing.T) {
	t.Parallel()
	for _, secure := range []bool{false, true} {
		t.Run(fmt.Sprint("TLS ", secure), func(t *testing.T) {
			t.Parallel()
			rig, addr, ca := proxytest.New(t, 2), redistest.FreeAddr(t), redistest.NewCA(t)
			conf := poolText("alpha", addr, rig)
			if secure {
				conf += clientTLS(ca.Issue(time.Hour))
			}
			p := startProxy(t, conf, []string{withFewFiles + "=1"}, "--threads", "2")
			dial := func() *proxytest.Conn {
				c := proxytest.Dial(t, addr)
				if secure {
					c.StartTLS(ca.Config(nil))
				}
				return c
			}
			var admitted []*proxytest.Conn
			crowd := func() {
				for range 150 {
					c := dial()
					if got := c.Do("ECHO", "in"); got == proxytest.Bulk("in") {
						admitted = append(admitted, c)
					} else if c.Close(); !strings.Contains(got, "short of file descriptors") {
						t.Fatalf("a client got %q", got)
					}
				}
			}
			crowd()
			p.await("refusing new clients.*may open 128 files.*ulimit -n")

			// New clients take what the lost connections leave, and still they can be made again.
			servers := []*redistest.Server{rig.Nodes[0], rig.Nodes[1], rig.Directory}
			for _, s := range servers {
				s.Kill()
			}
			p.await("(?s)node is down.*node is down")
			crowd()
			for _, s := range servers {
				s.Restart()
			}
			if len(admitted) < 5 {
				t.Fatalf("only %d clients were let in", len(admitted))
			}
			for i, c := range admitted {
				c.Await("SET "+proxytest.Key(i)+" v", "+OK")
			}
			p.do("node", "drain", "n0").exits(0)
			for i, c := range admitted {
				c.Want("GET "+proxytest.Key(i), proxytest.Bulk("v"))
				c.Close()
			}
			redistest.Eventually(t, "room for a new client", func() bool {
				c := dial()
				defer c.Close()
				return c.Do("PING") == "+PONG\r\n"
			})
		})
	}
}

func TestWatchingClientsLeaveTheReserveAlone(t *testing.T) {
	t.Parallel()
	rig, addr := proxytest.New(t, 1), redistest.FreeAddr(t)
	startProxy(t, poolText("alpha", addr, rig), []string{withFewFiles + "=1"}, "--threads", "1")
	first := proxytest.Dial(t, addr)
	first.Want("SET k v", "+OK")
	var clients []*proxytest.Conn
	for range 20 {
		clients = append(clients, proxytest.Dial(t, addr))
	}
	redistest.Eventually(t, "a private connection to be refused", func() bool {
		if proxytest.Dial(t, addr).Do("PING") == "+PONG\r\n" {
			return false
		}
		if len(clients) == 0 {
			t.Fatal("every watching client got a connection")
		}
		c := clients[0]
		clients = clients[1:]
		return strings.Contains(c.Do("WATCH", "k"), "may open 128 files")
	})
	first.Want("GET k", proxytest.Bulk("v"))
}

func TestSIGHUPRereadsCertificates(t *testing.T) {
	t.Parallel()
	rig, addr, first, second := proxytest.New(t, 1), redistest.FreeAddr(t), redistest.NewCA(t), redistest.NewCA(t)
	own, renewed := first.Issue(time.Hour), second.Issue(time.Hour)
	conf := ringText("alpha", addr, rig) + clientTLS(own)
	p := startProxy(t, conf, nil)
	dial := func(trusted *redistest.CA) *proxytest.Conn {
		c := proxytest.Dial(t, addr)
		c.StartTLS(trusted.Config(nil))
		return c
	}
	replace := func(path, text string) {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	c := dial(first)
	c.Want("INCR n", ":1")

	replace(own.CertFile, renewed.Cert)
	p.reload(conf, refused)
	p.await("client_tls: key_file is not the key")
	dial(first).Want("INCR n", ":2")

	replace(own.KeyFile, renewed.Key)
	p.reload(conf, reloaded)
	dial(second).Want("INCR n", ":3")
	c.Want("INCR n", ":4")
}
