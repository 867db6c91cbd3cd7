// Package printable shows users' keys in logs, reports and errors, where they must not pass for anything else.
// It imports nothing of ideaproxy.
package printable

import (
	"strconv"
	"strings"
)

// maxKey is how many bytes of a key are shown.
const maxKey = 1024

// Key returns a key as it is if that is safe to show, and else in Go's quotes. A long one is cut, and followed by "...".
func Key(key string) string {
	quoted := strconv.Quote(key[:min(len(key), maxKey)])
	switch {
	case len(key) > maxKey:
		return quoted + "..."
	case key != "" && len(quoted) == len(key)+2 && !strings.Contains(key, " "):
		return key
	}
	return quoted
}
