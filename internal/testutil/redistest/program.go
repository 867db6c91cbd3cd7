package redistest

import (
	"fmt"
	"hash/crc32"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/redisproc"
)

// serverVariable names the servers that tests run: one command line, or several
// separated by commas. Words are split at spaces, and there is no quoting.
const serverVariable = "IDEAPROXY_TEST_SERVER"

// program is a server's binary and the arguments that it always gets.
// The zero value is the redis-server on PATH.
type program struct {
	binary string
	args   []string
}

func (p program) start(args []string) (*redisproc.Server, error) {
	if p.binary == "" {
		return redisproc.Start(args...)
	}
	server, err := redisproc.StartBinary(p.binary, slices.Concat(p.args, args)...)
	if err != nil {
		return nil, fmt.Errorf("a server of %s: %w", serverVariable, err)
	}
	return server, nil
}

func parsePrograms(value string) ([]program, error) {
	if strings.TrimSpace(value) == "" {
		return []program{{}}, nil
	}
	var programs []program
	for line := range strings.SplitSeq(value, ",") {
		p, err := parseProgram(line)
		if err != nil {
			return nil, fmt.Errorf("%s=%q: %w", serverVariable, value, err)
		}
		programs = append(programs, p)
	}
	return programs, nil
}

func parseProgram(line string) (program, error) {
	words := strings.Fields(line)
	if len(words) == 0 {
		return program{}, fmt.Errorf("a command line is empty; want one such as %q on each side of a comma", "valkey-server --io-threads 3")
	}
	name, args := words[0], words[1:]
	if strings.Contains(name, "/") && !filepath.IsAbs(name) {
		return program{}, fmt.Errorf("%q must be an absolute path, since each package's tests run in their own directory", name)
	}
	binary, err := exec.LookPath(name)
	if err != nil {
		return program{}, err
	}
	if len(args) > 0 && !strings.HasPrefix(args[0], "--") {
		return program{}, fmt.Errorf("%q follows the binary; want an option such as --io-threads, or a comma before another binary", args[0])
	}
	return program{binary, args}, nil
}

// nextProgram returns the program whose turn it is in this test.
func nextProgram(t testing.TB) program {
	t.Helper()
	// go test's cache sees only the variables that are read while tests run, so this is not done at init.
	programs, err := parsePrograms(os.Getenv(serverVariable))
	Must(t, err)
	return programs[nextTurn(t)%uint64(len(programs))]
}

// Mixed reports whether the servers of a test run different programs.
func Mixed() bool { return strings.Contains(os.Getenv(serverVariable), ",") }

// turns is kept for each running test, so that parallel tests do not take each other's.
var turns = struct {
	sync.Mutex
	byTest map[string]uint64
}{byTest: map[string]uint64{}}

func nextTurn(t testing.TB) uint64 {
	turns.Lock()
	defer turns.Unlock()
	name := t.Name()
	turn, started := turns.byTest[name]
	if !started {
		// Tests begin at different programs, so each gets to be a first server, yet a rerun is the same.
		turn = uint64(crc32.ChecksumIEEE([]byte(name)))
		t.Cleanup(func() {
			turns.Lock()
			defer turns.Unlock()
			delete(turns.byTest, name)
		})
	}
	turns.byTest[name] = turn + 1
	return turn
}
