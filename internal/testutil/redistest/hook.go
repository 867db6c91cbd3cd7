package redistest

import (
	"cmp"
	"context"

	"github.com/redis/go-redis/v9"
)

// BeforeLastOfPipeline has f run where another client's command might: after all but
// the last command of each of the client's pipelines that read hashes.
func BeforeLastOfPipeline(client redis.UniversalClient, f func()) { client.AddHook(interloper(f)) }

type interloper func()

func (interloper) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (interloper) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (f interloper) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		last := len(cmds) - 1
		if last < 1 || cmds[0].Name() != "hgetall" {
			return next(ctx, cmds)
		}
		err := next(ctx, cmds[:last])
		f()
		return cmp.Or(err, next(ctx, cmds[last:]))
	}
}
