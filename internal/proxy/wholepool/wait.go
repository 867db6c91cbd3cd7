package wholepool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// A node waits for what came before the asking connection's own last write. The clients'
// writes went on other connections, so the one that asks first makes a write of no effect.

// waitForReplicas is WAIT: the fewest replicas that any node's writes have reached.
func waitForReplicas(ctx context.Context, p *pool.Pool, replicas int64, timeout time.Duration) (int64, error) {
	replies, err := waitOnEach(ctx, p, timeout, writeToReplicas, "WAIT", strconv.FormatInt(replicas, 10))
	return fewest(replies, func(reply resp.Value) int64 { return reply.Int }), err
}

// waitForDisks is WAITAOF: whether every node has synced its writes to disk, and the fewest replicas of any that have.
func waitForDisks(ctx context.Context, p *pool.Pool, local, replicas string, timeout time.Duration) (synced, reached int64, err error) {
	replies, err := waitOnEach(ctx, p, timeout, writeToLog, "WAITAOF", local, replicas)
	if slices.ContainsFunc(replies, func(reply resp.Value) bool { return len(reply.Elems) != 2 }) {
		return 0, 0, errors.New("a node's reply to WAITAOF is not two numbers")
	}
	synced = fewest(replies, func(reply resp.Value) int64 { return reply.Elems[0].Int })
	reached = fewest(replies, func(reply resp.Value) int64 { return reply.Elems[1].Int })
	return synced, reached, err
}

// waitOnEach runs a command, followed by the time that is left, on one node after another.
func waitOnEach(ctx context.Context, p *pool.Pool, timeout time.Duration, write func(*pool.Pool, *node.Conn) error, args ...string) ([]resp.Value, error) {
	deadline := time.Now().Add(timeout)
	nodes := p.View().Nodes
	replies := make([]resp.Value, len(nodes))
	for i, n := range nodes {
		err := n.Link.Call(ctx, func(c *node.Conn) (err error) {
			c.Timeout = 100 * 365 * 24 * time.Hour
			ms := int64(0)
			if timeout > 0 {
				ms = max(time.Until(deadline).Milliseconds(), 1)
				c.Timeout = timeout + p.Patience
			}
			if err := write(p, c); err != nil {
				return err
			}
			replies[i], err = c.Do(append(args, strconv.FormatInt(ms, 10))...)
			return err
		})
		if err != nil {
			return nil, fmt.Errorf("node %s: %w", n.Name, err)
		}
	}
	return replies, nil
}

func fewest(replies []resp.Value, count func(resp.Value) int64) (least int64) {
	for i, reply := range replies {
		if i == 0 || count(reply) < least {
			least = count(reply)
		}
	}
	return least
}

// writeToReplicas publishes, which touches no key and which a full node allows. It does not reach the append-only file.
func writeToReplicas(p *pool.Pool, c *node.Conn) error {
	_, err := c.Do("SPUBLISH", store.KeyPrefix, "")
	if node.HasCode(err, "NOPERM") {
		return writeToLog(p, c)
	}
	return err
}

// writeToLog sets and deletes a reserved key in one transaction, so that no command sees it.
func writeToLog(p *pool.Pool, c *node.Conn) error {
	key := store.KeyPrefix + p.Config.Name + "}:wait"
	c.Send("MULTI")
	c.Send("SET", key, "")
	c.Send("DEL", key)
	c.Send("EXEC")
	_, err := c.ReceiveN(4)
	return err
}
