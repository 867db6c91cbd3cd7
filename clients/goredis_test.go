//go:build clients

package clients

import (
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestGoRedis(t *testing.T) {
	p := startPool(t)
	ctx := t.Context()
	c := redis.NewClient(&redis.Options{Addr: p.Addr().String()})
	defer c.Close()

	t.Run("Scan", func(t *testing.T) {
		it := c.Scan(ctx, 0, "", 0).Iterator()
		keys := slices.Sorted(it.Vals(ctx))
		equal(t, it.Err(), nil)
		equal(t, slices.Compact(keys), filledKeys())
	})
	t.Run("TxPipeline", func(t *testing.T) {
		a, b := p.apart()
		tx := c.TxPipeline()
		first, second := tx.Get(ctx, a), tx.Get(ctx, b)
		_, err := tx.Exec(ctx)
		equal(t, err, nil)
		equal(t, []string{first.Val(), second.Val()}, []string{a, b})
	})
	t.Run("Script", func(t *testing.T) {
		script := redis.NewScript(`return redis.call('GET', KEYS[1]) .. redis.call('GET', KEYS[2])`)
		a, b := p.apart()
		equal[any](t, result(t, script.Run(ctx, c, []string{a, b})), a+b)
		for i := range p.rig.Nodes {
			key := p.rig.KeyOn(i)
			equal[any](t, result(t, script.EvalSha(ctx, c, []string{key, key})), key+key)
		}
	})
	t.Run("Copy", func(t *testing.T) {
		a, b := p.apart()
		equal(t, result(t, c.Copy(ctx, a, b, 0, false)), 0)
		equal(t, result(t, c.Copy(ctx, a, b, 0, true)), 1)
		equal(t, result(t, c.Get(ctx, b)), a)
	})
	t.Run("Watch", func(t *testing.T) {
		a, b := p.apart()
		result(t, c.MSet(ctx, a, 100, b, 0))
		transfer := func(meanwhile func()) error {
			return c.Watch(ctx, func(tx *redis.Tx) error {
				n, err := tx.Get(ctx, a).Int()
				if err != nil {
					return err
				}
				meanwhile()
				_, err = tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
					pipe.Set(ctx, a, n-10, 0)
					pipe.IncrBy(ctx, b, 10)
					return nil
				})
				return err
			}, a, b)
		}
		equal(t, transfer(func() {}), nil)
		equal[error](t, transfer(func() { result(t, c.Incr(ctx, a)) }), redis.TxFailedErr)
		equal(t, result(t, c.MGet(ctx, a, b)), []any{"91", "10"})
	})
	t.Run("RESP3", func(t *testing.T) {
		result(t, c.HSet(ctx, "hash", "f", "v"))
		equal[any](t, result(t, c.Do(ctx, "HGETALL", "hash")), map[any]any{"f": "v"})
		equal[any](t, result(t, c.Do(ctx, "ZINCRBY", "zset", 1.5, "m")), 1.5)
		equal[error](t, c.Get(ctx, "absent").Err(), redis.Nil)
	})
	t.Run("PubSub", func(t *testing.T) {
		sub := c.Subscribe(ctx, "news")
		defer sub.Close()
		receive := func(want any) {
			t.Helper()
			got, err := sub.ReceiveTimeout(ctx, 30*time.Second)
			equal(t, err, nil)
			equal(t, got, want)
		}
		receive(&redis.Subscription{Kind: "subscribe", Channel: "news", Count: 1})
		equal(t, result(t, c.Publish(ctx, "news", "hello")), 1)
		receive(&redis.Message{Channel: "news", Payload: "hello"})
		equal(t, sub.Ping(ctx, "alive"), nil)
		receive(&redis.Pong{Payload: "alive"})
	})
	t.Run("BLPop", func(t *testing.T) {
		var g errgroup.Group
		var popped []string
		g.Go(func() (err error) {
			popped, err = c.BLPop(ctx, 30*time.Second, "urgent", "normal").Result()
			return err
		})
		redistest.Eventually(t, "BLPOP to block", func() bool { return len(p.blockedOn(t)) > 0 })
		result(t, c.RPush(ctx, "normal", "job"))
		equal(t, g.Wait(), nil)
		equal(t, popped, []string{"normal", "job"})
		equal[error](t, c.BLPop(ctx, time.Second, "normal").Err(), redis.Nil)
	})
	p.checkDirectory(t)
}
