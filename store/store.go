// Package store keeps a pool's directory in Redis: which node holds each unit,
// what the nodes are, and a log of changes for the proxies that cache entries.
//
// Anyone may create an entry, with [Store.Resolve]. Every other change goes
// through a [Lease]. The directory is only an index: when Redis may have lost
// part of it, [Open] starts an empty generation to be rebuilt from the nodes.
package store

import (
	"context"
	"crypto/rand"
	"embed"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// KeyPrefix starts the name of every Redis key of every directory.
const KeyPrefix = "ideaproxy:{"

const formatVersion = "1"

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

var (
	inspectScript = script("inspect")
	beginScript   = script("topology", "begin")
)

// Store is one generation of one pool's directory. It is safe for concurrent
// use. Once that generation is over its methods return [ErrStale].
type Store struct {
	client     redis.UniversalClient
	prefix     string
	generation string
	buckets    atomic.Uint64 // as last heard; only a hint
}

// Options name a directory and say what the caller knows of it.
type Options struct {
	Pool   string
	Naming Naming
	// Seed is the topology of a directory that has none.
	Seed Topology
	// Known is the last topology the caller saw. If the directory has
	// forgotten any of it, that is put back in a new generation.
	Known Topology
}

// Open returns the directory's current generation, and starts a new one if
// there is none to trust. An error that no retry will cure is an [ErrRefused].
func Open(ctx context.Context, client redis.UniversalClient, o Options) (*Store, error) {
	if o.Pool == "" || strings.ContainsAny(o.Pool, "{}") {
		return nil, fmt.Errorf("%w: pool name %q is empty or has braces", ErrRefused, o.Pool)
	}
	if err := o.Naming.check(); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	s := &Store{client: client, prefix: KeyPrefix + o.Pool + "}:"}
	for {
		found, err := s.inspect(ctx, o.Naming)
		if err != nil {
			return nil, err
		}
		nodes, learnt := found.topology(o)
		if len(o.Known) == 0 && nodes.Ring() != "" && o.Seed.Ring() != "" && !nodes.sameRing(o.Seed) {
			return nil, fmt.Errorf("%w: it is adopting a ring with another hash, distribution or servers; "+
				"restore those, or stop every proxy and delete the key %smeta", ErrRefused, s.prefix)
		}
		if found.intact && !learnt {
			return s, nil
		}
		var id [6]byte
		rand.Read(id[:])
		json, statuses := nodes.renumbered().encode()
		if err := s.run(ctx, beginScript, hex.EncodeToString(id[:]), formatVersion,
			o.Naming.HashTag, strconv.Itoa(o.Naming.Bits), o.Naming.prefixes(), json, statuses).Err(); err != nil {
			return nil, err
		}
		o.Seed = nil // of two callers with different seeds, one must give way
		if len(o.Known) == 0 {
			o.Known = nodes
		}
	}
}

type inspection struct {
	intact, ready bool
	nodes         Topology
}

func (s *Store) inspect(ctx context.Context, naming Naming) (inspection, error) {
	r, err := s.run(ctx, inspectScript).StringSlice()
	if err != nil {
		return inspection{}, err
	}
	version, tag, bits, prefixes, policy := r[0], r[1], r[2], r[6], r[8]
	s.generation = r[3]
	switch {
	case strings.HasPrefix(policy, "allkeys-"):
		err = fmt.Errorf("it may evict entries (maxmemory-policy %s); set noeviction there", policy)
	case version == "":
		return inspection{}, nil
	case version != formatVersion:
		err = fmt.Errorf("its format is version %s and this release reads version %s; upgrade", version, formatVersion)
	case tag != naming.HashTag:
		err = s.disagrees("hash_tag", strconv.Quote(tag), strconv.Quote(naming.HashTag))
	case bits != strconv.Itoa(naming.Bits):
		err = s.disagrees("unit_bits", bits, strconv.Itoa(naming.Bits))
	case prefixes != naming.prefixes():
		err = s.disagrees("pin_prefixes", prefixes, naming.prefixes())
	}
	if err != nil {
		return inspection{}, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	nodes, err := decodeTopology(r[5])
	return inspection{intact: r[7] == "1", ready: r[4] == "1", nodes: nodes}, err
}

func (s *Store) disagrees(setting, stored, given string) error {
	return fmt.Errorf("it was made with %s %s, not %s; restore that, or stop every proxy and delete the key %smeta to rebuild",
		setting, stored, given, s.prefix)
}

// topology returns the nodes the directory should have, and whether it has others.
func (found inspection) topology(o Options) (Topology, bool) {
	// A seed that was never scanned may hold a typing error, which the next start corrects.
	unproven := !found.ready && !slices.ContainsFunc(found.nodes, func(n Node) bool { return n.RunID != "" || n.Revision > 0 })
	if unproven && len(o.Known) == 0 && len(o.Seed) > 0 {
		return o.Seed, !slices.Equal(o.Seed.renumbered(), found.nodes)
	}
	// A generation that has been serving may have put keys on a node that the caller saw leave.
	return found.nodes.Merge(slices.DeleteFunc(slices.Clone(o.Known), func(n Node) bool {
		stored, _ := found.nodes.Named(n.Name)
		return found.intact && found.ready && stored.Live() && !n.Live()
	}))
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

// scriptError gives a script's refusal its name.
func scriptError(err error) error {
	if err == nil {
		return nil
	}
	switch code, _, _ := strings.Cut(err.Error(), " "); code {
	case "STALE":
		return ErrStale
	case "REBUILDING":
		return ErrRebuilding
	case "LEASED":
		return ErrLeased
	case "FORGOTTEN":
		return ErrForgotten
	case "DEPOSED":
		return ErrDeposed
	}
	return err
}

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
