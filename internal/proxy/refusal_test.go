package proxy_test

import (
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// tellServer runs an operator's command on a server.
func tellServer(t *testing.T, s *redistest.Server, command string) {
	t.Helper()
	c := proxytest.Dial(t, s.Addr)
	defer c.Close()
	c.Want(command, "+OK")
}

func replicaOf(addr string) string {
	host, port, _ := net.SplitHostPort(addr)
	return "REPLICAOF " + host + " " + port
}

func TestNewKeysAvoidANodeThatRefusesWrites(t *testing.T) {
	proxytest.PerKeyOnly(t, "choice of node for a new key")
	t.Parallel()
	for _, fault := range []struct{ name, begin, end, cause string }{
		{"full", "CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "OOM"},
		{"nothing to evict", "CONFIG SET maxmemory 1 maxmemory-policy volatile-lru", "CONFIG SET maxmemory 0", "OOM"},
		{"no replicas", "CONFIG SET min-replicas-to-write 1", "CONFIG SET min-replicas-to-write 0", "NOREPLICAS"},
		{"replica", replicaOf(redistest.FreeAddr(t)), "REPLICAOF NO ONE", "READONLY"},
		{"no right", "ACL SETUSER default -@write", "ACL SETUSER default +@all", "NOPERM"},
	} {
		t.Run(fault.name, func(t *testing.T) {
			t.Parallel()
			r := proxytest.New(t, 2)
			p, other := r.Start(), r.Start()
			c := p.Dial()
			for _, key := range []string{"kept", "{kept}a", "deleted", "{deleted}a", "split"} {
				c.Want("SET "+key+" old", "+OK")
				redistest.Must(t, p.Move(key, 0))
				other.Dial().Want("GET "+key, "$3")
			}
			c.Want("DEL deleted {deleted}a split", ":3")
			tellServer(t, r.Nodes[0], fault.begin)

			for i := range 20 {
				if key := proxytest.Key(i); c.Do("SET", key, key) != "+OK\r\n" {
					c.Want("SET "+key+" "+key, "+OK")
				}
			}
			c.Want("SET kept new", "-"+fault.cause)
			c.Want("SET {kept}b new", "-"+fault.cause)
			c.Want("SET deleted new", "+OK")
			c.Want("SET {deleted}b new", "+OK")
			c.Want("MSET split new fresh new", "+OK")
			other.Verify(0, 20)
			for key, value := range map[string]string{"kept": "old", "{kept}a": "old", "deleted": "new", "{deleted}b": "new", "split": "new"} {
				other.Dial().Want("GET "+key, proxytest.Bulk(value))
			}
			if n := p.Pool().Status(t.Context()).Nodes[0]; n.State != "refusing" || !strings.Contains(n.Error, fault.cause) {
				t.Errorf("status: %+v", n)
			}

			tellServer(t, r.Nodes[0], fault.end)
			p.AwaitState(0, "active")
			before := r.Nodes[0].Keys()
			p.Fill(20, 100)
			if r.Nodes[0].Keys() == before {
				t.Error("the node took no new keys after it recovered")
			}
		})
	}
}

func TestAnEntryStaysWhileASilentProxyCannotBeFenced(t *testing.T) {
	proxytest.PerKeyOnly(t, "choice of node for a new key")
	t.Parallel()
	r := proxytest.New(t, 2)
	r.Options.Tuning.Patience = 300 * time.Millisecond
	p := r.Start()
	directory := redistest.NewRelay(t, r.Directory.Addr)
	r.Config.Directory = "redis://" + directory.Addr
	c, silent := p.Dial(), r.Start().Dial()
	c.Want("SET k old", "+OK")
	home := r.Holders("k")[0]
	silent.Want("DEL k", ":1")
	directory.Hold()
	defer directory.Heal()
	tellServer(t, r.Nodes[home], "CONFIG SET min-replicas-to-write 1")
	p.AwaitState(home, "refusing")
	c.Want("SET k refused", "-NOREPLICAS")
	r.AwaitLog("is silent, and cannot be fenced")

	tellServer(t, r.Nodes[home], "CONFIG SET min-replicas-to-write 0")
	silent.Want("SET k new", "+OK")
	c.Want("GET k", proxytest.Bulk("new"))
}

func TestAPoolOfFullNodesAnswersAsOneRedis(t *testing.T) {
	t.Parallel()
	r := proxytest.New(t, 2)
	p := r.Start()
	for i, n := range r.Nodes {
		tellServer(t, n, "CONFIG SET maxmemory 1")
		p.AwaitState(i, "refusing")
	}
	c := p.Dial()
	c.Want("SET k v", "-OOM")
	c.Want("TIME", "*2")
}

func TestANearlyFullNodeTakesNoNewKeys(t *testing.T) {
	proxytest.PerKeyOnly(t, "choice of node for a new key")
	t.Parallel()
	r := proxytest.New(t, 2)
	p := r.Start()
	c := p.Dial()
	c.Want("SETRANGE big 30000000 x", ":")
	full := r.Holders("big")[0]
	var used int
	_, memory, _ := strings.Cut(r.Nodes[full].Client.Info(t.Context(), "memory").Val(), "used_memory:")
	_, err := fmt.Sscan(memory, &used)
	redistest.Must(t, err)
	tellServer(t, r.Nodes[full], fmt.Sprint("CONFIG SET maxmemory ", used*103/100))
	p.AwaitState(full, "refusing")
	p.Fill(0, 50)
	c.Want("SETRANGE big 0 x", ":")
	if keys := r.Nodes[full].Keys(); keys != 1 {
		t.Errorf("the node has %d keys", keys)
	}
}

func TestADemotedMasterIsDialledAgain(t *testing.T) {
	t.Parallel()
	r := proxytest.New(t, 2, "--repl-diskless-sync-delay", "0")
	old := r.Nodes[0]
	heir := redistest.StartLike(t, old)
	tellServer(t, heir, replicaOf(old.Addr))
	address := r.Relay(0)
	p := r.Start()
	p.Fill(0, 20)
	redistest.Must(t, p.Move(r.KeyOn(1), 0)) // so that the mover has an idle connection too
	key := r.KeyOn(0)
	redistest.Eventually(t, "the replica to catch up", func() bool {
		return heir.Client.DBSize(t.Context()).Val() == old.Keys()
	})
	tellServer(t, heir, "REPLICAOF NO ONE")
	address.Repoint(heir.Addr)
	tellServer(t, old, replicaOf(heir.Addr))
	p.Dial().Await("SET "+key+" "+key, "+OK")
	p.AwaitState(0, "active")
	redistest.Must(t, p.Move(key, 1))
	p.Verify(0, 20)
}

func TestALoadingNodeIsEjected(t *testing.T) {
	t.Parallel()
	for _, distribution := range []string{"idea", "ketama"} {
		t.Run(distribution, func(t *testing.T) {
			t.Parallel()
			r := proxytest.New(t, 2, "--enable-debug-command", "yes", "--rdbcompression", "no")
			r.Config.AutoEjectHosts = true
			if distribution == "ketama" {
				useRing(&r.Config)
			}
			p := r.Start()
			c := p.Dial()
			for i := range 300 {
				c.Want(fmt.Sprintf("SETRANGE %d:filler 2000 x", i), ":")
			}
			tellServer(t, r.Nodes[0], "CONFIG SET key-load-delay 200000 loading-process-events-interval-bytes 1024")
			operator := proxytest.Dial(t, r.Nodes[0].Addr)
			operator.Send("DEBUG", "RELOAD")
			operator.Flush()
			defer r.Nodes[0].Kill()
			redistest.Eventually(t, "the ejection", func() bool { return p.Pool().Histories()[0].Ejections > 0 })
			p.Fill(0, 50)
			p.Verify(0, 50)
		})
	}
}

func useRing(c *config.Pool) {
	c.Directory = ""
	c.Distribution = "ketama"
	c.Hash = "md5"
}

func TestIdleTimeoutsCauseNoErrors(t *testing.T) {
	t.Parallel()
	ca := redistest.NewCA(t)
	directory := ca.Start(t, "--timeout", "1")
	r := proxytest.Of(t, directory, redistest.Start(t, "--timeout", "1"), redistest.Start(t, "--timeout", "1", "--rename-command", "CONFIG", ""))
	r.Config.DirectoryTLS = settings(ca, ca.Issue(time.Hour))
	p := r.Start()
	burst := func(first int) { // of many clients, so that it takes several connections to the directory
		var clients sync.WaitGroup
		for i := first; i < first+50; i++ {
			clients.Go(func() {
				if err := p.Client.Set(t.Context(), proxytest.Key(i), proxytest.Key(i), 0).Err(); err != nil {
					t.Error(err)
				}
			})
		}
		clients.Wait()
	}
	burst(0)
	redistest.Must(t, p.Move(r.KeyOn(0), 1))
	var watchers []*proxytest.Conn
	for i := range r.Nodes {
		c := p.Dial()
		c.Want("WATCH "+r.KeyOn(i), "+OK")
		watchers = append(watchers, c)
	}
	for _, s := range r.Nodes {
		proxytest.Dial(t, s.Addr).ExpectClosed() // so ours have been idle for the timeout too
	}
	for _, c := range watchers {
		c.Want("MULTI", "+OK")
		c.Want("EXEC", "*0")
	}
	burst(50)
	redistest.Must(t, p.Move(r.KeyOn(0), 1))
	p.Verify(0, 100)
}

func TestAnOversizedRequestFailsAlone(t *testing.T) {
	t.Parallel()
	for _, limit := range []string{"proto-max-bulk-len", "client-query-buffer-limit"} {
		t.Run(limit, func(t *testing.T) {
			t.Parallel()
			r := proxytest.New(t, 2)
			r.Options.Threads = 1
			p := r.Start()
			c, value := p.Dial(), strings.Repeat("x", 2<<20)
			c.Send("SET", "big", "first")
			c.Send("SET", "big", value)
			c.Send("STRLEN", "big")
			c.Expect("+OK")
			c.Expect("+OK")
			c.Expect(fmt.Sprint(":", len(value)))
			for _, n := range r.Nodes {
				tellServer(t, n, "CONFIG SET "+limit+" 1mb")
			}

			var neighbours sync.WaitGroup
			done := make(chan struct{})
			defer neighbours.Wait()
			defer close(done)
			for i := range 4 {
				neighbours.Go(func() {
					for {
						select {
						case <-done:
							return
						default:
						}
						if err := p.Client.Incr(t.Context(), fmt.Sprint("{big}", i)).Err(); err != nil {
							t.Errorf("a neighbour's command: %v", err)
							return
						}
					}
				})
			}
			for range 3 {
				c.Send("SET", "big", value)
				c.Send("MSET", "big", value, "other", "v")
				c.Send("MULTI")
				c.Send("SET", "big", value)
				c.Send("EXEC")
				c.Send("SET", "big", "small")
				for _, reply := range []string{"-ERR", "-ERR", "+OK", "+QUEUED", "-", "+OK"} {
					c.Expect(reply)
				}
			}
		})
	}
}
