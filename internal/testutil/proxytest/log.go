package proxytest

import (
	"regexp"
	"strings"
	"sync"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// Transcript is output that may be read while it is being written.
type Transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (t *Transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

func (t *Transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

// Log returns what the proxies have logged so far.
func (r *Rig) Log() string { return r.log.String() }

// AwaitLog waits until the log matches a pattern.
func (r *Rig) AwaitLog(pattern string) {
	r.t.Helper()
	wanted := regexp.MustCompile(pattern)
	redistest.Eventually(r.t, "the log to say "+pattern, func() bool { return wanted.MatchString(r.Log()) })
}
