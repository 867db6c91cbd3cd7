package placer

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/redis/go-redis/v9"
)

// The stored format, which docs/placer.md describes.
const (
	format      = "1"
	keyPrefix   = "ideaproxy-placer:{fleet}:"
	metaKey     = keyPrefix + "meta"
	recordsKey  = keyPrefix + "records"
	countersKey = keyPrefix + "counters"
	logKey      = keyPrefix + "log"
	hostPrefix  = "host\t"
	vmPrefix    = "vm\t"
)

var (
	// errRefused means that waiting will not make this Redis usable.
	errRefused = errors.New("cannot use this Redis")
	// errLogGap means that the log was trimmed, or that Redis lost writes.
	errLogGap = errors.New("the log no longer leads on from what this placer knows")
)

//go:embed lua/*.lua
var lua embed.FS

var inspectScript, tailScript, commitScript = script("inspect"), script("tail"), script("commit")

func script(name string) *redis.Script {
	prelude, _ := lua.ReadFile("lua/prelude.lua")
	body, err := lua.ReadFile("lua/" + name + ".lua")
	if err != nil {
		panic(err)
	}
	return redis.NewScript(string(prelude) + string(body))
}

// store is the placers' data in Redis. Its client must never resend a command.
type store struct{ client redis.UniversalClient }

func (s store) run(ctx context.Context, script *redis.Script, args ...any) *redis.Cmd {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	cmd := script.Run(ctx, s.client, []string{metaKey, recordsKey, countersKey, logKey}, append([]any{format}, args...)...)
	if err := cmd.Err(); err != nil {
		if reason, refused := strings.CutPrefix(err.Error(), "REFUSED "); refused {
			cmd.SetErr(fmt.Errorf("%w: %s", errRefused, reason))
		} else {
			cmd.SetErr(fmt.Errorf("redis: %w", err))
		}
	}
	return cmd
}

// commit reports which txns held and were written. After an error, any of them may have been.
func (s store) commit(ctx context.Context, txns []*txn) ([]bool, error) {
	args := []any{rand.Uint64(), logRecords}
	for _, t := range txns {
		for _, word := range t.steps {
			args = append(args, word)
		}
		args = append(args, "end", "", "")
	}
	return s.run(ctx, commitScript, args...).BoolSlice()
}

// follow applies the changes after the log entry at, and returns the head. An
// empty text is a deletion. Ids have a random part, so a Redis that lost writes
// and took others does not pass for the one that at came from.
func (s store) follow(ctx context.Context, at string, apply func(name, text string) error) (string, error) {
	for {
		reply, err := s.run(ctx, tailScript, at).StringSlice()
		if err != nil {
			return at, err
		}
		head, entries := reply[0], reply[1:]
		if at != head && len(entries) == 0 {
			return at, errLogGap
		}
		for ; len(entries) > 0; entries = entries[3:] {
			if entries[1] != at {
				return at, errLogGap
			}
			for lines := strings.Split(entries[2], "\n"); len(lines) >= 2; lines = lines[2:] {
				// Clones, so that one record does not keep a whole entry alive.
				if err := apply(strings.Clone(lines[0]), strings.Clone(lines[1])); err != nil {
					return at, err
				}
			}
			at = entries[0]
		}
		if at == head {
			return at, nil
		}
	}
}

// snapshot returns every record as of one log entry. The scan sees a mixture of
// moments, which the changes made since it began put right.
func (s store) snapshot(ctx context.Context) (records map[string]string, at string, err error) {
	if at, err = s.run(ctx, inspectScript).Text(); err != nil {
		return nil, "", err
	}
	if records, err = s.scan(ctx, recordsKey); err != nil {
		return nil, "", err
	}
	at, err = s.follow(ctx, at, func(name, text string) error {
		records[name] = text
		if text == "" {
			delete(records, name)
		}
		return nil
	})
	return records, at, err
}

func (s store) scan(ctx context.Context, key string) (map[string]string, error) {
	fields := map[string]string{}
	for cursor := uint64(0); ; {
		ctx, cancel := context.WithTimeout(ctx, redisTimeout)
		page, next, err := s.client.HScan(ctx, key, cursor, "", 2000).Result()
		cancel()
		if err != nil {
			return nil, fmt.Errorf("redis: %w", err)
		}
		for ; len(page) > 0; page = page[2:] {
			fields[page[0]] = page[1]
		}
		if next == 0 {
			return fields, nil
		}
		cursor = next
	}
}
