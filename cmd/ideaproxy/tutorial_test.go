package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// TestTutorial runs the "sh" blocks of the page in one shell, in order. Each must
// succeed, and print the "text" block that follows it, or nothing if none does.
//
// Spacing is not compared, and a last line of "..." stands for any further output.
// A block fenced as "text varies" is compared more loosely: see sameOutput.
// Every number of four or five digits in a block is taken for a port.
func TestTutorial(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/tutorial.md")
	redistest.Must(t, err)
	ports := &portMap{t: t, free: map[string]string{}}
	adminAddr := ports.replace(admin.DefaultAddr)
	steps := parseTutorial(t, string(page), ports)

	script := tutorialPrelude
	for _, step := range steps {
		script += step.commands + "echo " + endOfStep + "\n"
	}
	output, err := runInShell(t, fakeClone(t, adminAddr), script+"jobs -r\n")
	// A command that suggests another repeats the flag that fakeClone added.
	output = strings.ReplaceAll(output, " --admin-addr "+adminAddr, "")

	for _, step := range steps {
		got, rest, finished := strings.Cut(output, endOfStep+"\n")
		if !finished {
			t.Fatalf("tutorial.md:%d: %v in\n%s\nwhich printed\n%s", step.line, err, step.commands, got)
		}
		if !sameOutput(got, step.output, step.varies) {
			t.Fatalf("tutorial.md:%d:\n%s\nprinted\n%s\nbut the page shows\n%s", step.line, step.commands, got, step.output)
		}
		output = rest
	}
	if output != "" {
		t.Errorf("the page leaves these running:\n%s", output)
	}
}

const endOfStep = "==end-of-step=="

// tutorialPrelude stops the shell at the first failure. Its make compiles
// nothing: it only asks the real Makefile whether the target builds the program.
const tutorialPrelude = `set -eu -o pipefail
make() { command make -n -C "$REPOSITORY" "$@" | grep -e '-o bin/ideaproxy ' >/dev/null; }
`

// tutorialStep is a block of commands, and the output that the page shows for it.
type tutorialStep struct {
	line             int // of the opening fence
	commands, output string
	varies           bool
}

func parseTutorial(t *testing.T, page string, ports *portMap) (steps []tutorialStep) {
	t.Helper()
	fenced := regexp.MustCompile("(?ms)^```([^\n]*)\n(.*?)^```$")
	for _, at := range fenced.FindAllStringSubmatchIndex(page, -1) {
		line := 1 + strings.Count(page[:at[0]], "\n")
		kind, body := page[at[2]:at[3]], ports.replace(page[at[4]:at[5]])
		switch kind {
		case "": // a diagram
		case "sh":
			if hazard := hazardIn(body); hazard != "" {
				t.Fatalf("tutorial.md:%d: %s", line, hazard)
			}
			steps = append(steps, tutorialStep{line: line, commands: body})
		case "text", "text varies":
			if len(steps) == 0 || steps[len(steps)-1].output != "" {
				t.Fatalf("tutorial.md:%d: output with no commands before it", line)
			}
			step := &steps[len(steps)-1]
			step.output, step.varies = body, kind == "text varies"
		default:
			t.Fatalf("tutorial.md:%d: a block of kind %q would not be tested", line, kind)
		}
	}
	if len(steps) == 0 {
		t.Fatal("the page has no commands")
	}
	return steps
}

// hazardIn says why some commands could reach a server that the test did not
// start, or leave one that it cannot stop.
func hazardIn(commands string) string {
	for line := range strings.Lines(commands) {
		words := strings.Fields(line)
		has := func(word string) bool { return slices.Contains(words, word) }
		switch {
		case has("redis-cli") && !has("-p"), has("redis-server") && !has("--port"):
			return "this would use Redis's default port: " + line
		case has("--daemonize"), has("ideaproxy") && has("-d"):
			return "a daemon would leave the shell's process group: " + line
		}
	}
	return ""
}

// portMap gives each port of the page a free one, the same at every mention.
type portMap struct {
	t    *testing.T
	free map[string]string
}

func (m *portMap) replace(text string) string {
	return regexp.MustCompile(`\b\d{4,5}\b`).ReplaceAllStringFunc(text, func(port string) string {
		if m.free[port] == "" {
			_, m.free[port], _ = net.SplitHostPort(redistest.FreeAddr(m.t))
		}
		return m.free[port]
	})
}

// fakeClone returns a folder whose bin/ideaproxy runs the test binary, with free
// addresses in place of the default ones. The operator commands' stderr goes to a
// log, since it has progress lines only when a job happens to be slow.
func fakeClone(t *testing.T, adminAddr string) string {
	t.Helper()
	program, err := os.Executable()
	redistest.Must(t, err)
	clone := t.TempDir()
	wrapper := fmt.Sprintf(`#!/bin/sh
case $1 in
-*) exec %[1]s %[2]s "$@" ;;
*) exec %[1]s "$@" --admin-addr %[3]s 2>>operator.log ;;
esac
`, shellWord(program), strings.Join(statsArgs(redistest.FreeAddr(t)), " "), adminAddr)

	redistest.Must(t, os.Mkdir(filepath.Join(clone, "bin"), 0o700))
	// A parallel test that forked while the file is open would make it too busy to run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	redistest.Must(t, os.WriteFile(filepath.Join(clone, "bin", "ideaproxy"), []byte(wrapper), 0o700))
	return clone
}

// runInShell runs a script in dir, and returns all that it printed.
// By then every process that the script started has ended.
func runInShell(t *testing.T, dir, script string) (string, error) {
	t.Helper()
	repository, err := filepath.Abs("../..")
	redistest.Must(t, err)
	r, w, err := os.Pipe()
	redistest.Must(t, err)
	defer r.Close()
	var output proxytest.Transcript
	drained := make(chan struct{})
	go func() {
		defer close(drained)
		_, _ = io.Copy(&output, r) // ends with the last process that inherited w
	}()
	defer w.Close()

	group, killGroup := startProcessGroup(t)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	shell := exec.CommandContext(ctx, "bash", "-c", script)
	shell.Dir, shell.Stdout, shell.Stderr = dir, w, w
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: group}
	shell.Env = []string{
		"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "TMPDIR=" + dir, "REPOSITORY=" + repository,
		asProgram + "=1", "GORACE=atexit_sleep_ms=0 halt_on_error=1",
		"FAKETTY=1", // redis-cli prints as it does on a terminal
	}
	err = shell.Run()
	killGroup()
	w.Close()
	<-drained

	logs, _ := filepath.Glob(filepath.Join(dir, "*", "*.log")) // gone if the page got to its end
	for _, log := range logs {
		text, _ := os.ReadFile(log)
		t.Logf("%s:\n%s", filepath.Base(log), text)
	}
	return output.String(), err
}

// startProcessGroup starts a group whose leader kills all its members when its
// stdin closes. So they die with the test binary too, however that ends.
func startProcessGroup(t *testing.T) (id int, kill func()) {
	t.Helper()
	leader := exec.Command("sh", "-c", "read -r line; kill -s KILL 0")
	leader.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	stdin, err := leader.StdinPipe()
	redistest.Must(t, err)
	redistest.Must(t, leader.Start())
	return leader.Process.Pid, func() {
		stdin.Close()
		_ = leader.Wait() // it kills itself too
	}
}

// countSlack is how far a count in a varying block may be from the page's.
const countSlack = 3

// incidentals are what else may differ in a varying block.
var incidentals = []struct {
	pattern     *regexp.Regexp
	replacement string
}{
	{regexp.MustCompile(`[\d.]+ [KM]iB`), "MEMORY"},
	{regexp.MustCompile(`\d+ requests`), "REQUESTS"}, // redis-cli sends some of its own
	{regexp.MustCompile(`is on n\d \(127\.0\.0\.1:\d+\)`), "is on NODE"},
	{regexp.MustCompile(`Passed over [12] keys? that .*\n`), ""}, // depends on the order of a SCAN
	{regexp.MustCompile(`\b(key|client)s\b`), "$1"},              // "1 key", "2 keys"
}

// sameOutput compares word by word. If the output varies, it allows for
// countSlack and the incidentals.
func sameOutput(got, want string, varies bool) bool {
	if varies {
		for _, in := range incidentals {
			got = in.pattern.ReplaceAllString(got, in.replacement)
			want = in.pattern.ReplaceAllString(want, in.replacement)
		}
	}
	want, cutShort := strings.CutSuffix(want, "\n...\n")
	gotWords, wantWords := strings.Fields(got), strings.Fields(want)
	if cutShort && len(gotWords) > len(wantWords) {
		gotWords = gotWords[:len(wantWords)]
	}
	return slices.EqualFunc(gotWords, wantWords, func(a, b string) bool {
		return a == b || varies && closeCounts(a, b)
	})
}

func closeCounts(a, b string) bool {
	x, errX := strconv.Atoi(a)
	y, errY := strconv.Atoi(b)
	return errX == nil && errY == nil && max(x-y, y-x) <= countSlack
}
