//go:build clients

package clients

import (
	"bytes"
	"cmp"
	"context"
	"net"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

// filled is how many keys a pool starts with. The scripts in testdata know it too.
const filled = 400

var python = cmp.Or(os.Getenv("PYTHON"), "/usr/bin/python3")

type pool struct {
	*proxytest.Proxy
	rig        *proxytest.Rig
	host, port string
}

// startPool starts four nodes that all hold keys, so that a command on many keys has to cross nodes.
func startPool(t *testing.T, pinPrefixes ...string) pool {
	t.Helper()
	rig := proxytest.New(t, 4)
	rig.Config.PinPrefixes = pinPrefixes
	p := pool{Proxy: rig.Start(), rig: rig}
	p.Fill(0, filled)
	for i, n := range rig.Counts() {
		if n == 0 {
			t.Fatalf("node %d got no keys", i)
		}
	}
	var err error
	if p.host, p.port, err = net.SplitHostPort(p.Addr().String()); err != nil {
		t.Fatal(err)
	}
	return p
}

// apart returns two filled keys that are on different nodes.
func (p pool) apart() (a, b string) { return p.rig.KeyOn(0), p.rig.KeyOn(1) }

// run runs a program to its end, and returns its standard output.
func run(t *testing.T, input, program string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s%s", program, args, err, out, &stderr)
	}
	return string(out)
}

// checkDirectory fails the test if a client left a key where the directory does not expect it.
func (p pool) checkDirectory(t *testing.T) {
	t.Helper()
	if report := p.Check(false); report.Problems() > 0 {
		t.Errorf("check found %+v", report.List)
	}
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %#v, want %#v", got, want)
	}
}

func contains(t *testing.T, got, part string) {
	t.Helper()
	if !strings.Contains(got, part) {
		t.Fatalf("no %q in %q", part, got)
	}
}

// result returns a go-redis command's value, and fails the test on its error.
func result[T any](t *testing.T, cmd interface{ Result() (T, error) }) T {
	t.Helper()
	value, err := cmd.Result()
	if err != nil {
		t.Fatal(err)
	}
	return value
}

// blockedOn returns the nodes on which some client is blocked.
func (p pool) blockedOn(t *testing.T) (nodes []int) {
	t.Helper()
	for i, n := range p.rig.Nodes {
		if !strings.Contains(result(t, n.Client.Info(t.Context(), "clients")), "\nblocked_clients:0\r") {
			nodes = append(nodes, i)
		}
	}
	return nodes
}
