package keyspace

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// A copy that must not be served, but may be the only one of its value, is quarantined; messages call that
// "set aside". It is renamed on its node to QuarantinePrefix + KIND + ":" + TIME + ":" + KEY, and keeps its TTL.
const (
	QuarantinePrefix = store.KeyPrefix + "}:"    // has no pool's name in it, so that the pool can be renamed
	QuarantineFlag   = QuarantinePrefix + "flag" // exists on a node that may have such copies, which its DBSIZE counts
)

// Quarantined is a copy in quarantine.
type Quarantined struct {
	Name  string      // on its node
	Kind  report.Kind // Aside or Kept
	Since int64       // in Unix milliseconds
	Key   string
}

// QuarantineName returns the name that a key has in quarantine.
func QuarantineName(kind report.Kind, since int64, key string) string {
	return fmt.Sprintf("%s%s:%d:%s", QuarantinePrefix, kind, since, key)
}

func parseQuarantined(name string) (q Quarantined, ok bool) {
	parts := strings.SplitN(strings.TrimPrefix(name, QuarantinePrefix), ":", 3)
	if len(parts) != 3 {
		return q, false
	}
	since, err := strconv.ParseInt(parts[1], 10, 64)
	return Quarantined{name, report.Kind(parts[0]), since, parts[2]}, err == nil
}

// ScanQuarantine visits a node's quarantined copies, at least one at a time.
func ScanQuarantine(c *node.Conn, visit func([]Quarantined) error) error {
	return Cursor{Conn: c, Match: QuarantinePrefix + "*"}.Each(func(names []string) error {
		var copies []Quarantined
		for _, name := range names {
			if q, ok := parseQuarantined(name); ok {
				copies = append(copies, q)
			}
		}
		if len(copies) == 0 {
			return nil
		}
		return visit(copies)
	})
}

// SetQuarantineFlag uses a script, since a full node refuses a plain SET but still allows the renames.
func SetQuarantineFlag(c *node.Conn) error {
	_, err := c.Do("EVAL", "#!lua flags=allow-oom\nredis.call('SET', KEYS[1], '')", "1", QuarantineFlag)
	return err
}

// RenameNX gives each key its new name unless that is taken, and passes over keys that are gone.
// It returns how many it renamed, and the positions of those whose name was taken.
func RenameNX(c *node.Conn, keys, names []string) (renamed int, taken []int, firstErr error) {
	for i, key := range keys {
		c.Send("RENAMENX", key, names[i])
	}
	for i := range keys {
		switch reply, err := c.Receive(); {
		case err == nil && reply.Int == 0:
			taken = append(taken, i)
		case err == nil:
			renamed++
		case !node.IsReply(err):
			return 0, nil, err
		case firstErr == nil && err.Error() != "ERR no such key":
			firstErr = err
		}
	}
	return renamed, taken, firstErr
}
