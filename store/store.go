// Package store owns a pool's directory in Redis: which node holds each unit, what the nodes are, and
// a log of changes for the proxies that cache entries. It never talks to a node.
//
// Anyone may create an entry, with [Store.Resolve]. Every other change goes
// through a [Lease]. The directory is only an index: when Redis may have lost
// part of it, [Open] starts an empty generation to be rebuilt from the nodes.
package store

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// KeyPrefix starts the name of every Redis key of every directory.
const KeyPrefix = "ideaproxy:{"

// Errors that callers act on.
var (
	ErrStale      = errors.New("the directory was lost or replaced")
	ErrRebuilding = errors.New("the directory is being rebuilt")
	ErrLeased     = errors.New("another mover holds the lease")
	ErrDeposed    = errors.New("the lease passed to another mover")
	ErrForgotten  = errors.New("the moves since then are no longer known")
	ErrRefused    = errors.New("unusable directory")
)

//go:embed lua
var luaFiles embed.FS

func script(parts ...string) *redis.Script {
	var source []byte
	for _, part := range slices.Concat([]string{"prelude"}, parts) {
		text, err := luaFiles.ReadFile("lua/" + part + ".lua")
		if err != nil {
			panic(err)
		}
		source = append(source, text...)
	}
	return redis.NewScript(string(source))
}

// Store is one generation of one pool's directory. It is safe for concurrent
// use. Once that generation is over its methods return [ErrStale].
type Store struct {
	// client is the one given to Open. A field or a method that named that type would have the
	// compiler spend seconds on go-redis's generic code in every package that holds a Store.
	client     redis.Scripter
	prefix     string
	generation string
	buckets    atomic.Uint64 // the count in the latest reply; only a hint

	sealed   bool          // as in Options
	database string        // likewise
	writes   atomic.Uint64 // the directory's count of writes: the highest in any reply
}

// Generation names this generation.
func (s *Store) Generation() string { return s.generation }

func (s *Store) run(ctx context.Context, script *redis.Script, args ...string) *redis.Cmd {
	argv := append(make([]any, 0, 1+len(args)), s.generation)
	for i := range args {
		argv = append(argv, &args[i]) // a pointer takes no allocation
	}
	cmd := script.Run(ctx, s.client, []string{s.prefix + "meta"}, argv...)
	cmd.SetErr(scriptError(cmd.Err()))
	return cmd
}

// scriptError turns a script's refusal into the exported error for it.
func scriptError(err error) error {
	if err == nil {
		return nil
	}
	if strings.Contains(err.Error(), "STALE generation") { // raised, so each Redis wraps it in words of its own
		return ErrStale
	}
	if strings.Contains(err.Error(), "REBUILDING into groups") { // likewise
		return ErrRebuilding
	}
	code, _, _ := strings.Cut(err.Error(), " ")
	return cmp.Or(errorsByCode[code], err)
}

var errorsByCode = map[string]error{"REBUILDING": ErrRebuilding, "LEASED": ErrLeased, "FORGOTTEN": ErrForgotten, "DEPOSED": ErrDeposed}

// digits splits off a decimal that we or our scripts wrote.
func digits(s string) (n uint64, rest string) {
	i := 0
	for ; i < len(s) && s[i]-'0' <= 9; i++ {
		n = n*10 + uint64(s[i]-'0')
	}
	return n, s[i:]
}

func number(s string) uint64 {
	n, _ := digits(s)
	return n
}

var scriptsScript = script("scripts")

// AddScript remembers a client's Lua script for nodes that join later. Past 32 MiB it does nothing.
func (s *Store) AddScript(ctx context.Context, source string) error {
	return s.run(ctx, scriptsScript, "add", source).Err()
}

// Scripts returns the scripts remembered.
func (s *Store) Scripts(ctx context.Context) ([]string, error) {
	return s.run(ctx, scriptsScript, "list").StringSlice()
}

// ClearScripts forgets the scripts remembered.
func (s *Store) ClearScripts(ctx context.Context) error {
	return s.run(ctx, scriptsScript, "clear").Err()
}

// clientOf returns the client as it was given to Open.
func clientOf(s *Store) redis.UniversalClient { return s.client.(redis.UniversalClient) }
