package node

import (
	"strconv"
	"strings"
	"time"
)

// probeKey is reserved, and never exists.
const probeKey = "ideaproxy:{}:probe"

// CheckWrites returns the node's refusal of a write, or nil if it takes them. The write that it tries has no effect.
func (c *Conn) CheckWrites() error {
	_, err := c.Do("SET", probeKey, "", "XX")
	if HasCode(err, "NOPERM") && strings.Contains(err.Error(), "permissions to access") {
		return nil // the user may write, though not to this key
	}
	return err
}

// CanEvict reports whether the node has keys that its policy lets it drop to make room.
func (i Info) CanEvict() bool {
	policy := i.Field("maxmemory_policy")
	if strings.HasPrefix(policy, "volatile-") {
		return strings.Count(string(i), ",expires=") > strings.Count(string(i), ",expires=0,")
	}
	return strings.HasPrefix(policy, "allkeys-")
}

// Fullness is the part of its maxmemory that the node uses, or 0 if it has none.
func (i Info) Fullness() float64 {
	limit := i.Int("maxmemory")
	if limit == 0 {
		return 0
	}
	return float64(i.Int("used_memory")-i.Int("mem_not_counted_for_evict")) / float64(limit)
}

// IdleTimeout returns how long the node keeps an idle connection, or 0 for ever.
func (c *Conn) IdleTimeout() (time.Duration, error) {
	reply, err := c.Do("CONFIG", "GET", "timeout")
	if err != nil {
		return 0, err
	}
	if len(reply.Elems) != 2 {
		return 0, Error("ERR it has no timeout setting")
	}
	seconds, err := strconv.Atoi(string(reply.Elems[1].Text))
	return time.Duration(seconds) * time.Second, err
}
