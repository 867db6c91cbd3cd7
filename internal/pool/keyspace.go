package pool

import (
	"context"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// flushSweeps is the most entries that a flush sweeps before it replies.
const flushSweeps = 50_000

// persist runs f on a ready view, and again through a rebuild or a node's
// cleaning, for as long as any command would wait for those.
func (p *Pool) persist(ctx context.Context, f func(*View) error) error {
	for deadline := time.Now().Add(p.Patience); ; {
		v := p.View()
		err := p.Problem()
		if v.Ready {
			err = f(v)
		}
		if err == nil && !v.Ready {
			continue
		}
		if !mover.Passing(err) || time.Now().After(deadline) || !pause(ctx, 20*time.Millisecond, nil) {
			return err
		}
	}
}

// Gather brings keys to one node.
func (p *Pool) Gather(ctx context.Context, g mover.Gather) error {
	g.MaxBytes = int64(p.Config.GatherMaxBytes)
	g.KeepTags = p.looseTags.Load()
	return p.persist(ctx, func(v *View) error { return v.mover.Gather(ctx, g) })
}

// NoteScriptKeys looks for a sign that scripts count on hash tags which the pool does not honour.
func (p *Pool) NoteScriptKeys(keys [][]byte) {
	if p.looseTags.Load() {
		return
	}
	for _, key := range keys {
		if _, loose := mover.LooseTag(p.Naming, key); loose && !p.looseTags.Swap(true) {
			p.Log.Warn(`a script uses a key with braces, and the pool's hash_tag is not "{}"; keys that it does not declare may be on other nodes`,
				"key", printable.Key(string(key)))
		}
	}
}

// everywhere starts each try from the zero T, and folds every node into it.
func everywhere[T any](ctx context.Context, p *Pool, f func(*T, *node.Conn) error) (result T, err error) {
	err = p.persist(ctx, func(v *View) error {
		result = *new(T)
		visit := func(c *node.Conn) error { return f(&result, c) }
		if p.stateless() {
			return v.eachServer(ctx, visit)
		}
		return v.mover.Everywhere(ctx, visit)
	})
	return result, err
}

func reserved(key string) bool { return strings.HasPrefix(key, store.KeyPrefix) }

func (v *View) appendKeys(keys []string, c *node.Conn, list resp.Value) []string {
	for _, key := range list.Elems {
		if key := string(key.Text); v.serves(c, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// Keys is KEYS.
func (p *Pool) Keys(ctx context.Context, pattern string) ([]string, error) {
	return everywhere(ctx, p, func(keys *[]string, c *node.Conn) error {
		list, err := c.Do("KEYS", pattern)
		*keys = p.View().appendKeys(*keys, c, list)
		return err
	})
}

// Size is DBSIZE.
func (p *Pool) Size(ctx context.Context) (int64, error) {
	return everywhere(ctx, p, func(total *int64, c *node.Conn) error {
		size, err := p.sizeOf(c)
		*total += size
		return err
	})
}

// sizeOf leaves out copies that are set aside, and the pool's directory if it shares the node.
func (p *Pool) sizeOf(c *node.Conn) (int64, error) {
	size, err := c.Do("EVAL", `
		local size = redis.call('DBSIZE')
		if redis.call('EXISTS', KEYS[1], KEYS[2]) == 0 then return size end
		return size - #redis.call('KEYS', ARGV[1])`,
		"2", store.KeyPrefix+p.Config.Name+"}:meta", mover.AsideFlag, store.KeyPrefix+"*")
	return size.Int, err
}

// RandomKey is RANDOMKEY. It returns one key, or none.
func (p *Pool) RandomKey(ctx context.Context) ([]string, error) {
	type draw struct {
		keys []string
		of   int64
	}
	result, err := everywhere(ctx, p, func(d *draw, c *node.Conn) error {
		size, err := p.sizeOf(c)
		if d.of += size; size == 0 || rand.Int64N(d.of) >= size {
			return err
		}
		for range 1000 {
			key, err := c.Do("RANDOMKEY")
			if err != nil || key.Null() {
				return err
			}
			if p.View().serves(c, string(key.Text)) {
				d.keys = []string{string(key.Text)}
				break
			}
		}
		return nil
	})
	return result.keys, err
}

// Flush is FLUSHDB. The entries go with the next sweep, which is now if they are few.
func (p *Pool) Flush(ctx context.Context, options []string) error {
	_, err := everywhere(ctx, p, func(_ *struct{}, c *node.Conn) error { return mover.Flush(c, options...) })
	v := p.View()
	if err != nil || v.Ring != nil {
		return err
	}
	if v.entries <= flushSweeps {
		_, err = v.mover.Sweep(ctx, false, func(string, int64, int64) {})
	} else {
		err = v.mover.EndConflicts(ctx)
	}
	if err != nil {
		p.Log.Warn("the sweep after a flush failed", "cause", err)
	}
	return nil
}
