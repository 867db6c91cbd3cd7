package main

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// format1Release wrote directory format 1 and node note 1, and kept no seals.
const format1Release = "17da516"

// buildRelease builds an earlier commit's program from the repository's history.
func buildRelease(t *testing.T, commit string) (program string) {
	cache, err := os.UserCacheDir()
	redistest.Must(t, err)
	dir := filepath.Join(cache, "ideaproxy-test", commit) // the same each time, or Go would compile it all again
	redistest.Must(t, os.MkdirAll(dir, 0o700))
	archive := exec.Command("git", "archive", "--output", filepath.Join(dir, "source.tar"), commit)
	archive.Dir = "../.."
	if out, err := archive.CombinedOutput(); err != nil && os.Getenv("CI") == "" {
		t.Skipf("this needs a clone with its history: %v: %s", err, out)
	}
	// With -race it shares the libraries that the tests have compiled.
	// Its own packages are compiled for this alone, which is quicker without optimisation.
	build := []string{"go", "build", "-race", "-gcflags=./...=-N -l -dwarf=false", "-ldflags=-w", "-o", "ideaproxy", "./cmd/ideaproxy"}
	for _, argv := range [][]string{{"tar", "xf", "source.tar"}, build} {
		step := exec.Command(argv[0], argv[1:]...)
		step.Dir = dir
		if out, err := step.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v: %s", argv, err, out)
		}
	}
	return filepath.Join(dir, "ideaproxy")
}

// member is a running proxy of either release.
type member struct {
	running
	addr string
}

func startMember(t *testing.T, program string, rig *proxytest.Rig) member {
	t.Helper()
	addr := redistest.FreeAddr(t)
	p := launchProxy(t, program, poolText("alpha", addr, rig), nil)
	p.awaitReadyz(http.StatusOK)
	return member{p, addr}
}

func (m member) stop() {
	m.t.Helper()
	m.signal(syscall.SIGTERM)
	m.exits(0)
}

func (m member) addNode(rig *proxytest.Rig) {
	m.t.Helper()
	s := redistest.StartLike(m.t, rig.Nodes[0])
	m.do("node", "add", s.Addr+":1", proxytest.Name(len(rig.Nodes))).exits(0)
	rig.Nodes = append(rig.Nodes, s)
}

func meta(t *testing.T, rig *proxytest.Rig, field string) string {
	return rig.Directory.Client.HGet(t.Context(), "ideaproxy:{alpha}:meta", field).Val()
}

func awaitUpgrade(t *testing.T, rig *proxytest.Rig) {
	t.Helper()
	redistest.Eventually(t, "the upgrade", func() bool { return meta(t, rig, "guarded") == "1" })
}

func TestUpgradeFromFormat1(t *testing.T) {
	t.Parallel()
	old, now := buildRelease(t, format1Release), os.Args[0]
	const keys = 3000

	// stored leaves a pool with a node that the config lacks, and a pinned key.
	stored := func(t *testing.T) (*proxytest.Rig, member) {
		rig := proxytest.Alike(t, 2) // the old release moves no key between versions
		rig.Config.UnitBits = 64     // nor a single key, if it shares its entry; testUpgradeToGroups has such pools
		p := startMember(t, old, rig)
		fill(t, p.addr, keys)
		p.addNode(rig)
		p.do("rebalance").exits(0)
		p.do("move", "key:0", "n0").exits(0)
		return rig, p
	}

	testUpgradeToGroups(t, format1Release, old)

	t.Run("a stopped pool opens whole, and the old release is then refused", func(t *testing.T) {
		rig, p := stored(t)
		generation := meta(t, rig, "generation")
		p.signal(syscall.SIGKILL)
		p.exits(-1)
		p = startMember(t, now, rig)
		verify(t, p.addr, keys)
		awaitUpgrade(t, rig)
		if meta(t, rig, "generation") != generation {
			t.Error("it was rebuilt, and has lost its pins")
		}
		p.do("check").exits(0, "0 problems")
		if keyspace := rig.Nodes[0].Client.Info(t.Context(), "keyspace").Val(); strings.Contains(keyspace, "db15") {
			t.Errorf("the note is still there: %s", keyspace)
		}
		launchProxy(t, old, poolText("alpha", redistest.FreeAddr(t), rig), nil).exits(1, "its format is version 2 and this release reads version 1; upgrade")
	})

	t.Run("the nodes' notes replace a lost directory", func(t *testing.T) {
		rig, p := stored(t)
		p.stop()
		rig.Directory.Restart()
		verify(t, startMember(t, now, rig).addr, keys)
	})

	for name, lost := range map[string]int{"a few keys that the directory hid are found": 1, "a directory that hid many is rebuilt": 10} {
		t.Run(name, func(t *testing.T) {
			rig, p := stored(t)
			p.stop()
			generation := meta(t, rig, "generation")
			for bucket := range lost {
				rig.Directory.Client.Del(t.Context(), fmt.Sprintf("ideaproxy:{alpha}:%s:%d", generation, bucket))
			}
			verify(t, startMember(t, now, rig).addr, keys)
			if rebuilt := meta(t, rig, "generation") != generation; rebuilt != (lost > 1) {
				t.Errorf("rebuilt: %v", rebuilt)
			}
		})
	}

	t.Run("both releases serve and move keys until the last old proxy stops", func(t *testing.T) {
		rig, first := stored(t)
		second := startMember(t, now, rig)
		second.await("proxies of an older release share the pool")
		wrong := strings.Replace(poolText("alpha", redistest.FreeAddr(t), rig), "  servers:", "  redis_db: 1\n  servers:", 1)
		launchProxy(t, now, wrong, nil).exits(1, "its proxies have redis_db 0, not 1")

		blind := strings.Replace(poolText("alpha", redistest.FreeAddr(t), rig), "  servers:", "  node_password: wrong\n  servers:", 1)
		launchProxy(t, now, blind, nil).await("no node that answers can vouch")

		increments := 0
		during := func(job *process, members ...member) {
			var conns []*proxytest.Conn
			for _, m := range members {
				conns = append(conns, proxytest.Dial(t, m.addr))
			}
			for done := false; !done; increments++ {
				select {
				case <-job.exited:
					done = true
				default:
				}
				conns[increments%len(conns)].Want(fmt.Sprint("INCR counter:", increments%51), fmt.Sprintf(":%d\r\n", increments/51+1))
			}
			job.exits(0)
		}
		during(first.do("node", "drain", "n1"), first, second)
		second.addNode(rig)
		during(second.do("rebalance"), first, second)
		during(second.do("sweep"), first, second)
		verify(t, first.addr, keys)
		if version := meta(t, rig, "version"); version != "1" {
			t.Fatalf("the directory is of version %s", version)
		}

		generation := meta(t, rig, "generation")
		first.signal(syscall.SIGTERM)
		during(first.process, second)
		third := startMember(t, now, rig)
		during(third.do("check"), second, third)
		awaitUpgrade(t, rig)
		verify(t, third.addr, keys)
		if meta(t, rig, "generation") != generation {
			t.Error("it was rebuilt")
		}
	})

	t.Run("a directory lost in mid-upgrade is rebuilt for one release only", func(t *testing.T) {
		rig, first := stored(t)
		second := startMember(t, now, rig)
		first.signal(syscall.SIGSTOP)
		rig.Directory.Restart()
		proxytest.Dial(t, second.addr).Await("SET new v", "+OK")
		first.signal(syscall.SIGCONT)
		verify(t, second.addr, keys)
		redistest.Eventually(t, "the old proxy to say why it is refused", func() bool {
			return strings.Contains(first.do("status").exits(0).stdout.String(), "its format is version 2 and this release reads version 1; upgrade")
		})
		c := proxytest.Dial(t, first.addr)
		if got := c.Do("SET", "key:1", "lost"); got[0] != '-' {
			t.Errorf("the old proxy answered %q", got)
		}
	})
}
