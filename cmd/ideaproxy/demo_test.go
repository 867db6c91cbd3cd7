package main

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/placer"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/internal/twem"
)

// startDemo returns a demo, and a check that it left no file or server behind.
func startDemo(t *testing.T, listen string, args ...string) (p *process, leftNothing func()) {
	temp := t.TempDir()
	_, port, _ := net.SplitHostPort(listen)
	_, adminPort, _ := net.SplitHostPort(redistest.FreeAddr(t))
	_, placerPort, _ := net.SplitHostPort(redistest.FreeAddr(t))
	command := []string{"demo", "--port", port, "--admin-port", adminPort, "--placer-port", placerPort}
	p = spawn(t, []string{"TMPDIR=" + temp, placer.TokenVariable + "="}, append(command, args...)...)
	return p, func() {
		t.Helper()
		if files, err := os.ReadDir(temp); err != nil || len(files) > 0 {
			t.Errorf("left behind: %v, %v", files, err)
		}
	}
}

func TestDemoOnceShowsRealCounts(t *testing.T) {
	const keys = 900
	p, leftNothing := startDemo(t, redistest.FreeAddr(t), "--once", "--nodes", "3", "--keys", fmt.Sprint(keys))
	p.exits(0)
	leftNothing()

	ring := twem.NewKetama([]twem.Server{{Name: "n0", Weight: 1}, {Name: "n1", Weight: 1}, {Name: "n2", Weight: 1}})
	onRing := make([]int, 3)
	for i := range keys {
		onRing[ring.Locate([]byte(proxytest.Key(i)))]++
	}
	var placed []int
	for i, want := range onRing {
		n, _ := strconv.Atoi(p.await(fmt.Sprintf(`n%d +\S+ +(\d+) +%d\n`, i, want)))
		placed = append(placed, n)
	}
	gap := slices.Max(placed) - keys/3
	if placed[0]+placed[1]+placed[2] != keys || gap > 5 {
		t.Errorf("the nodes hold %v", placed)
	}
	p.exits(0, fmt.Sprintf(`gap +%d +%d\n`, gap, slices.Max(onRing)-keys/3))
}

func TestAGroupedDemoShowsWhatARebalanceDoes(t *testing.T) {
	proxytest.GroupedRunOnly(t)
	t.Parallel()
	p, leftNothing := startDemo(t, redistest.FreeAddr(t), "--grouped", "--once", "--nodes", "2", "--keys", "900")
	p.exits(0, "grouped +rebalanced +ketama", `n0 +\S+ +\d+ +450 `, `n1 +\S+ +\d+ +450 `)
	leftNothing()
	p.exits(0, "which moved "+p.await(`gap +(\d+) +0 `)+" of the keys")
}

func TestDemoServesUntilASignal(t *testing.T) {
	taken := redistest.Start(t).Addr
	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		p, leftNothing := startDemo(t, taken, fmt.Sprint("--grouped=", proxytest.Grouped()), "--nodes", "2", "--keys", "10")
		p.await("Ctrl-C")
		proxytest.Dial(t, "127.0.0.1:"+p.await(`redis-cli -p (\d+)`)).Want("GET "+p.await(`get (\S+)`), proxytest.Bulk("value 5"))
		run(t, "status", "--admin-addr", p.await(`status --admin-addr (\S+)`)).exits(0, "Pool demo is ready")
		for _, path := range []string{"", "metrics"} {
			if res, err := http.Get(p.await(`dashboard on (\S+)`) + path); err != nil || res.Body.Close() != nil || res.StatusCode != http.StatusOK {
				t.Errorf("GET /%s: %v, %v", path, res, err)
			}
		}
		for _, kind := range []string{"hosts", "vms"} {
			url, body := p.await(`PUT (\S+/`+kind+`/\S+)`), p.await(kind+`/\S+ -d '(.*)'`)
			if status := put(url, "", body); status != http.StatusCreated {
				t.Errorf("PUT %s %s: %d", url, body, status)
			}
		}
		var nodes []*proxytest.Conn
		for _, row := range regexp.MustCompile(`n\d +(\S+:\d+)`).FindAllStringSubmatch(p.stdout.String(), -1) {
			nodes = append(nodes, proxytest.Dial(t, row[1]))
			nodes[len(nodes)-1].Want("PING", "+PONG")
		}
		p.signal(sig)
		p.exits(0)
		leftNothing()
		nodes[0].ExpectClosed()
		nodes[1].ExpectClosed()
	}
}

func TestDemoInterruptedEarly(t *testing.T) {
	for stage, args := range map[string][]string{"Starting": {"--nodes", "64"}, "Writing": {"--nodes", "2"}} {
		p, leftNothing := startDemo(t, redistest.FreeAddr(t), append(args, "--keys", "10000000")...)
		p.await(stage)
		p.signal(syscall.SIGINT)
		p.exits(1, "interrupted")
		leftNothing()
	}
}
