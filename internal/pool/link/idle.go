package link

import (
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

// shortestIdleTimeout is the least `timeout` that Redis can have. It is assumed of a node that will not tell its own.
const shortestIdleTimeout = time.Second

// KeepAlive is how long a connection may stay idle with no risk that the node closes it, or 0 for ever.
func (k *Link) KeepAlive() time.Duration { return time.Duration(k.idleTimeout.Load()) / 2 }

// readIdleTimeout asks a server that forbids the question only once, so as not to fill its ACL log.
func (k *Link) readIdleTimeout(c *node.Conn) error {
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
