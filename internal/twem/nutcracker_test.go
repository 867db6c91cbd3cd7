package twem_test

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/twemtest"
	"github.com/ideaproxy/ideaproxy/internal/twem"
)

// A layout is a pool's servers and hash tag.
type layout struct {
	name, tag string
	servers   int
	// line returns the i'th server line.
	line func(i int, addr string) string
}

var layouts = []layout{
	{"unnamed", "", 3, func(_ int, addr string) string { return addr + ":1" }},
	{"weighted", "{}", 11, func(i int, addr string) string {
		if i%4 == 0 {
			return fmt.Sprintf("%s:%d", addr, 1+i)
		}
		return fmt.Sprintf("%s:%d s%d", addr, 1+i*i%13, 11-i) // s10 sorts after s2
	}},
	// Rounding gives each of 50 equal servers 39 digests, not 40.
	{"fifty", "$$", 50, func(i int, addr string) string { return fmt.Sprintf("%s:1 nœud%d", addr, i) }},
}

func TestKeysWrittenThroughNutcrackerAreFound(t *testing.T) {
	nodes := redistest.StartN(t, 50, "--databases", "100")
	var conf strings.Builder
	var db int
	add := func(hash, distribution string, l layout) {
		db++ // so that a pool finds no key of another
		fmt.Fprintf(&conf, "%s-%s-%s:\n  listen: %s\n  redis: true\n  redis_db: %d\n  hash: %[1]s\n  distribution: %[2]s\n",
			hash, distribution, l.name, redistest.FreeAddr(t), db)
		if l.tag != "" {
			fmt.Fprintf(&conf, "  hash_tag: %q\n", l.tag)
		}
		conf.WriteString("  servers:\n")
		for i, n := range nodes[:l.servers] {
			fmt.Fprintf(&conf, "   - %s\n", l.line(i, n.Addr))
		}
	}
	for _, distribution := range []string{"ketama", "modula"} {
		for _, hash := range twem.Hashes() {
			for _, l := range layouts {
				add(hash, distribution, l)
			}
		}
		add("md5", distribution, layout{"one", "", 1, layouts[0].line})
		add("md5", distribution, layout{"starved", "", 3, func(i int, addr string) string { return fmt.Sprintf("%s:%d", addr, 1+i*100_000) }})
		add("md5", distribution, layout{"aliases", "", 6, func(i int, _ string) string { return fmt.Sprintf("%s:1 s%d", nodes[i%3].Addr, i) }})
	}
	path := filepath.Join(t.TempDir(), "pools.yml")
	if err := os.WriteFile(path, []byte(conf.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	pools, _, err := config.Load(path)
	if err != nil {
		t.Fatal(err)
	}
	twemtest.Start(t, conf.String(), pools[len(pools)-1].Listen.Address)

	keys := sampleKeys()
	for _, cfg := range pools {
		t.Run(cfg.Name, func(t *testing.T) {
			theirs := proxytest.Dial(t, cfg.Listen.Address)
			for _, key := range keys {
				theirs.Send("SET", key, key)
			}
			for range keys {
				theirs.Expect("+OK")
			}

			cfg.Listen.Address = "127.0.0.1:0"
			s, err := proxy.Start(cfg, proxy.Options{Options: pool.Options{Logger: slog.New(slog.DiscardHandler)}, Threads: 1})
			if err != nil {
				t.Fatal(err)
			}
			defer s.Close()
			ours := proxytest.Dial(t, s.Addr().String())
			defer ours.Close()
			for _, key := range keys {
				ours.Send("GET", key)
			}
			for _, key := range keys {
				if got := ours.Receive(); got != proxytest.Bulk(key) {
					t.Fatalf("GET %q: %q", key, got)
				}
			}
		})
	}
}

// sampleKeys has every length that a hash's blocks and tail can split into.
func sampleKeys() []string {
	keys := []string{"", "{}", "a{}{b}", "{{a}}", "{a", "}a{", "}{a}", "$", "$$", "$$a$", "a$b$c$"}
	byteValues := 128
	if runtime.GOARCH == "amd64" { // elsewhere nutcracker's char may be unsigned
		byteValues, keys = 256, append(keys, "é", "clé:{日本語}", "ключ$é$")
	}
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 200 {
		binary := make([]byte, 1+i%50)
		for j := range binary {
			binary[j] = byte(random.IntN(byteValues))
		}
		keys = append(keys, string(binary), fmt.Sprint("key-", i), fmt.Sprintf("a{%x}b$%x$", random.Uint32(), random.Uint32()))
	}
	return keys
}
