package twem

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/redistest"
)

func TestKetamaMatchesNutcracker(t *testing.T) {
	binary, err := exec.LookPath("nutcracker")
	if err != nil {
		if binary, err = exec.LookPath("/usr/sbin/nutcracker"); err != nil {
			t.Skip("needs twemproxy: apt-get install nutcracker")
		}
	}
	nodes := redistest.StartN(t, 25)
	for name, weights := range map[string][]int{
		"one":       {1},
		"equal":     {1, 1, 1, 1},
		"weighted":  {1, 7, 2, 30, 3},
		"no points": {100_000, 1},
		"rounded":   slices.Repeat([]int{1}, 25),
	} {
		t.Run(name, func(t *testing.T) {
			servers := make([]Server, len(weights))
			for i, weight := range weights {
				servers[i] = Server{"s" + strconv.Itoa(len(weights)-i), weight}
				must(t, nodes[i].Client.FlushAll(t.Context()).Err())
			}
			keys := sampleKeys()
			write(t, startNutcracker(t, binary, servers, nodes), keys)

			ring, found := NewKetama(servers), 0
			for i := range servers {
				for _, key := range nodes[i].Client.Keys(t.Context(), "*").Val() {
					if got := ring.Locate([]byte(key)); got != i {
						t.Fatalf("Locate(%q) = %d, but nutcracker chose %d", key, got, i)
					}
					found++
				}
			}
			if found != len(keys) {
				t.Errorf("found %d keys of %d", found, len(keys))
			}
		})
	}
}

func sampleKeys() []string {
	random := rand.New(rand.NewPCG(1, 2))
	keys := []string{""}
	for i := range 1000 {
		keys = append(keys, fmt.Sprint("key-", i), fmt.Sprintf("%x", random.Uint64()))
		if runtime.GOARCH == "amd64" { // elsewhere nutcracker's char may be unsigned
			keys = append(keys, fmt.Sprintf("%xé", random.Uint64()))
		}
	}
	return keys
}

// write uses a bare connection, since nutcracker hangs up on a client's HELLO.
func write(t *testing.T, addr string, keys []string) {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	must(t, err)
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	var request []byte
	for _, key := range keys {
		request = fmt.Appendf(request, "*3\r\n$3\r\nSET\r\n$%d\r\n%s\r\n$1\r\nv\r\n", len(key), key)
	}
	_, err = conn.Write(request)
	must(t, err)
	_, err = io.ReadFull(conn, make([]byte, len(keys)*len("+OK\r\n")))
	must(t, err)
}

func startNutcracker(t *testing.T, binary string, servers []Server, nodes []*redistest.Server) (addr string) {
	t.Helper()
	addr = redistest.FreeAddr(t)
	conf := fmt.Appendf(nil, "pool:\n  listen: %s\n  redis: true\n  servers:\n", addr)
	for i, s := range servers {
		conf = fmt.Appendf(conf, "   - %s:%d %s\n", nodes[i].Addr, s.Weight, s.Name)
	}
	path := filepath.Join(t.TempDir(), "nutcracker.yml")
	must(t, os.WriteFile(path, conf, 0o600))

	statsHost, statsPort, _ := strings.Cut(redistest.FreeAddr(t), ":")
	cmd := exec.CommandContext(t.Context(), binary, "-c", path, "-a", statsHost, "-s", statsPort)
	cmd.Stderr = t.Output()
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
	redistest.Eventually(t, "nutcracker listens", func() bool {
		conn, err := net.Dial("tcp", addr)
		return err == nil && conn.Close() == nil
	})
	return addr
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
