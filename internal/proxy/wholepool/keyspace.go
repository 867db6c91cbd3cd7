package wholepool

import (
	"context"
	"math/rand/v2"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// flushSweeps is the most entries that a flush sweeps before it replies.
const flushSweeps = 50_000

func appendKeys(v *pool.View, keys []string, c *node.Conn, list resp.Value) []string {
	for _, key := range list.Elems {
		if key := string(key.Text); v.Serves(c, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// matchingKeys is KEYS.
func matchingKeys(ctx context.Context, p *pool.Pool, pattern string) ([]string, error) {
	return pool.Everywhere(ctx, p, func(keys *[]string, c *node.Conn) error {
		list, err := c.Do("KEYS", pattern)
		*keys = appendKeys(p.View(), *keys, c, list)
		return err
	})
}

// countKeys is DBSIZE.
func countKeys(ctx context.Context, p *pool.Pool) (int64, error) {
	return pool.Everywhere(ctx, p, func(total *int64, c *node.Conn) error {
		size, err := sizeOf(p, c)
		*total += size
		return err
	})
}

// sizeOf leaves out copies that are set aside or unfinished, and the pool's directory if it shares the node.
func sizeOf(p *pool.Pool, c *node.Conn) (int64, error) {
	size, err := c.Do("EVAL", `
		local size = redis.call('DBSIZE')
		if redis.call('EXISTS', KEYS[1], KEYS[2]) == 0 then return size - redis.call('EXISTS', KEYS[3]) end
		return size - #redis.call('KEYS', ARGV[1])`,
		"3", store.KeyPrefix+p.Config.Name+"}:meta", mover.QuarantineFlag, mover.StagingKey, store.KeyPrefix+"*")
	return size.Int, err
}

// randomKey is RANDOMKEY. It returns one key, or none.
func randomKey(ctx context.Context, p *pool.Pool) ([]string, error) {
	type draw struct {
		keys []string
		of   int64
	}
	result, err := pool.Everywhere(ctx, p, func(d *draw, c *node.Conn) error {
		size, err := sizeOf(p, c)
		d.of += size
		if size == 0 || rand.Int64N(d.of) >= size {
			return err
		}
		for range 1000 {
			key, err := c.Do("RANDOMKEY")
			if err != nil || key.Null() {
				return err
			}
			if p.View().Serves(c, string(key.Text)) {
				d.keys = []string{string(key.Text)}
				break
			}
		}
		return nil
	})
	return result.keys, err
}

// flush is FLUSHDB. The entries go with the next sweep, which is now if they are few.
func flush(ctx context.Context, p *pool.Pool, options []string) error {
	_, err := pool.Everywhere(ctx, p, func(_ *struct{}, c *node.Conn) error { return mover.Flush(c, options...) })
	v := p.View()
	if err != nil || v.Ring != nil || v.Filling || p.Offline(v) {
		return err
	}
	if v.Entries <= flushSweeps {
		_, err = v.Mover.Sweep(ctx, false, func(string, int64, int64) {})
	} else {
		err = v.Mover.EndConflicts(ctx)
	}
	if err != nil {
		p.Log.Warn("the sweep after a flush failed", "cause", err)
	}
	return nil
}
