package link

import (
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

// shortestIdleTimeout is the least `timeout` that Redis can have. It is assumed of a node that will not tell its own.
const shortestIdleTimeout = time.Second

// KeepAlive is how long a connection may stay idle with no risk that the node closes it, or 0 for ever.
func (k *Link) KeepAlive() time.Duration { return time.Duration(k.idleTimeout.Load()) / 2 }

// readIdleTimeout keeps out of the node's ACL log. It asks a server that forbids the question
// only once, and never asks as a named user, who should not have the right to read the config.
func (k *Link) readIdleTimeout(c *node.Conn) error {
	if k.o.Dialer.User != "" {
		k.idleTimeout.Store(int64(shortestIdleTimeout))
		return nil
	}
	if c.RunID == k.forbidsConfig {
		return nil
	}
	timeout, err := c.IdleTimeout()
	switch {
	case err == nil:
		k.idleTimeout.Store(int64(timeout))
	case !node.IsReply(err):
		return err
	case !node.HasCode(err, "BUSY"):
		k.forbidsConfig = c.RunID
		k.idleTimeout.Store(int64(shortestIdleTimeout))
	}
	return nil
}
