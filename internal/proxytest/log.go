package proxytest

import (
	"regexp"
	"strings"
	"sync"

	"github.com/ideaproxy/ideaproxy/internal/redistest"
)

// transcript is what a rig's proxies have logged.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (t *transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

// Log returns what the proxies have logged so far.
func (r *Rig) Log() string {
	r.log.mu.Lock()
	defer r.log.mu.Unlock()
	return r.log.text.String()
}

// AwaitLog waits until the log matches a pattern.
func (r *Rig) AwaitLog(pattern string) {
	r.t.Helper()
	wanted := regexp.MustCompile(pattern)
	redistest.Eventually(r.t, "the log to say "+pattern, func() bool { return wanted.MatchString(r.Log()) })
}
