package main

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// asProgram makes the test binary the real program.
const asProgram = "IDEAPROXY_TEST_AS_PROGRAM"

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

// process is a run of the program. It is killed with the test.
type process struct {
	t              *testing.T
	cmd            *exec.Cmd
	stdout, stderr proxytest.Transcript
	exited         chan struct{}
}

func spawn(t *testing.T, env []string, args ...string) *process {
	t.Helper()
	return spawnProgram(t, os.Args[0], env, args...)
}

func spawnProgram(t *testing.T, program string, env []string, args ...string) *process {
	t.Helper()
	if len(args) == 0 || strings.HasPrefix(args[0], "-") { // the proxy, which must keep off the default stats address
		args = append(statsArgs(redistest.FreeAddr(t)), args...)
	}
	p := &process{t: t, cmd: exec.CommandContext(t.Context(), program, args...), exited: make(chan struct{})}
	p.cmd.Env = append(os.Environ(), asProgram+"=1", "GORACE=atexit_sleep_ms=0 halt_on_error=1", admin.TokenVariable+"=")
	p.cmd.Env = append(p.cmd.Env, env...)
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.stderr
	if err := p.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = p.cmd.Wait() // exits reads the outcome
		close(p.exited)
	}()
	t.Cleanup(func() {
		if <-p.exited; t.Failed() {
			t.Logf("ideaproxy %q:\n%s%s", args, &p.stdout, &p.stderr)
		}
	})
	return p
}

func statsArgs(addr string) []string {
	host, port, _ := net.SplitHostPort(addr)
	return []string{"-a", host, "-s", port}
}

func run(t *testing.T, args ...string) *process {
	t.Helper()
	return spawn(t, nil, args...)
}

// exits checks the exit status, -1 for a kill, and that the output matches each pattern.
func (p *process) exits(status int, patterns ...string) *process {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(time.Minute):
		p.t.Fatalf("%q did not exit", p.cmd.Args[1:])
	}
	if got := p.cmd.ProcessState.ExitCode(); got != status {
		p.t.Fatalf("%q exited with %d, want %d", p.cmd.Args[1:], got, status)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(p.stdout.String() + p.stderr.String()) {
			p.t.Fatalf("%q did not print %s", p.cmd.Args[1:], pattern)
		}
	}
	return p
}

// await waits for a pattern in the output, and returns its last group.
func (p *process) await(pattern string) string {
	p.t.Helper()
	var match []string
	redistest.Eventually(p.t, pattern, func() bool {
		match = regexp.MustCompile(pattern).FindStringSubmatch(p.stdout.String() + p.stderr.String())
		return match != nil
	})
	return match[len(match)-1]
}

func (p *process) signal(sig os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(sig); err != nil {
		p.t.Fatal(err)
	}
}

func decoded[Result any](p *process) (result Result) {
	p.t.Helper()
	if err := json.Unmarshal([]byte(p.stdout.String()), &result); err != nil {
		p.t.Fatal(err)
	}
	return result
}

func writeFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func poolText(name, listen string, rig *proxytest.Rig) string {
	idea := fmt.Sprintf("  distribution: idea\n  directory: %s\n  unit_bits: %d\n  sweep_interval: 0\n  servers:", rig.Directory.URL(), rig.Config.UnitBits)
	return strings.Replace(ringText(name, listen, rig), "  servers:", idea, 1)
}

// ringText is a pool that twemproxy can serve too.
func ringText(name, listen string, rig *proxytest.Rig) string {
	text := fmt.Sprintf("%s:\n  listen: %s\n  redis: true\n  servers:\n", name, listen)
	for _, s := range rig.Config.Servers {
		text += fmt.Sprintf("    - %s:%d %s\n", s.Addr, s.Weight, s.Name)
	}
	return text
}

// running is a proxy process with an admin server.
type running struct {
	*process
	confFile, adminAddr, statsAddr string
}

func startProxy(t *testing.T, conf string, env []string, flags ...string) running {
	t.Helper()
	p := launchProxy(t, os.Args[0], conf, env, flags...)
	p.awaitReadyz(http.StatusOK)
	return p
}

func launchProxy(t *testing.T, program, conf string, env []string, flags ...string) running {
	t.Helper()
	p := running{confFile: writeFile(t, conf), adminAddr: redistest.FreeAddr(t), statsAddr: redistest.FreeAddr(t)}
	p.process = spawnProgram(t, program, env, slices.Concat(flags, statsArgs(p.statsAddr), []string{"-c", p.confFile, "--admin-addr", p.adminAddr})...)
	return p
}

func (p running) awaitReadyz(status int) {
	p.t.Helper()
	redistest.Eventually(p.t, fmt.Sprint("/readyz to answer ", status), func() bool {
		res, err := http.Get("http://" + p.adminAddr + "/readyz")
		if err != nil {
			return false
		}
		res.Body.Close()
		return res.StatusCode == status
	})
}

// do starts an operator command against the proxy.
func (p running) do(args ...string) *process {
	p.t.Helper()
	return run(p.t, append(args, "--admin-addr", p.adminAddr)...)
}

// byKind returns what a test expects of the kind of pool that it is run on.
func byKind(perKey, grouped string) string {
	if proxytest.Grouped() {
		return grouped
	}
	return perKey
}

func fill(t *testing.T, addr string, keys int) {
	t.Helper()
	c := proxytest.Dial(t, addr)
	for i := range keys {
		c.Send("SET", proxytest.Key(i), proxytest.Key(i))
	}
	for range keys {
		c.Expect("+OK")
	}
}

func verify(t *testing.T, addr string, keys int) {
	t.Helper()
	c := proxytest.Dial(t, addr)
	for i := range keys {
		c.Send("GET", proxytest.Key(i))
	}
	for i := range keys {
		c.Expect(proxytest.Bulk(proxytest.Key(i)))
	}
}
