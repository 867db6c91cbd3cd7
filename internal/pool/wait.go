package pool

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// Wait is WAIT: the fewest replicas that any node's writes have reached.
func (p *Pool) Wait(ctx context.Context, replicas int64, timeout time.Duration) (int64, error) {
	deadline, least := time.Now().Add(timeout), int64(-1)
	for _, n := range p.View().Nodes {
		err := n.Link.Call(ctx, func(c *node.Conn) error {
			c.Timeout = 100 * 365 * 24 * time.Hour
			ms := int64(0)
			if timeout > 0 {
				ms = max(time.Until(deadline).Milliseconds(), 1)
				c.Timeout = timeout + p.Patience
			}
			c.Send("SPUBLISH", store.KeyPrefix, "") // WAIT covers what came before this connection's last replicated command
			c.Send("WAIT", strconv.FormatInt(replicas, 10), strconv.FormatInt(ms, 10))
			replies, err := c.ReceiveN(2)
			if err == nil && (least < 0 || replies[1].Int < least) {
				least = replies[1].Int
			}
			return err
		})
		if err != nil {
			return 0, fmt.Errorf("node %s: %w", n.Name, err)
		}
	}
	return max(least, 0), nil
}
