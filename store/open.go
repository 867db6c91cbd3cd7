package store

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

var (
	inspectScript = script("inspect")
	beginScript   = script("topology", "begin")
	probeScript   = script("probe")
)

// Options name a directory and say what the caller knows of it.
type Options struct {
	Pool   string
	Naming Naming
	// Seed is the topology of a directory that has none.
	Seed Topology
	// Known is the last topology the caller saw. If the directory has
	// forgotten any of it, that is put back in a new generation.
	Known Topology

	// Sealed is for a pool whose nodes are Redis servers that vouch for the directory.
	// Its new generations are [Guarded], and are tied to the nodes' Database.
	Sealed   bool
	Database int
	// RegroupedTo is as in [TableState], if the caller has seen that. A new generation then has it too.
	RegroupedTo int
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
	s := &Store{client: client, prefix: KeyPrefix + o.Pool + "}:", sealed: o.Sealed, database: strconv.Itoa(o.Database)}
	version := "1"
	if o.Sealed {
		version = "2"
		if err := s.probe(ctx); err != nil {
			return nil, err
		}
	}
	for {
		found, err := s.inspect(ctx, o)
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
		if err := s.run(ctx, beginScript, hex.EncodeToString(id[:]), version,
			o.Naming.HashTag, strconv.Itoa(o.Naming.Bits), o.Naming.prefixes(), s.database, json, statuses, strconv.Itoa(o.RegroupedTo)).Err(); err != nil {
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

// probe refuses a server that lacks a command, before a rare step finds out.
func (s *Store) probe(ctx context.Context) error {
	missing, err := s.run(ctx, probeScript).StringSlice()
	if err == nil && len(missing) > 0 {
		return fmt.Errorf("%w: it lacks or forbids %s; it must be Redis 6.2 or later, and allow those",
			ErrRefused, strings.Join(missing, ", "))
	}
	if err == nil {
		return nil
	}
	words, _, _ := strings.Cut(err.Error(), ", with args") // which would quote the script
	for _, denial := range []string{"noperm", "unknown command", "unknown redis command", "acl failure", "can't run this command"} {
		if strings.Contains(strings.ToLower(words), denial) {
			return fmt.Errorf("%w: it must allow EVAL and EVALSHA, and INFO, HMGET and HDEL in a script: %s", ErrRefused, words)
		}
	}
	return err
}

func (s *Store) inspect(ctx context.Context, o Options) (inspection, error) {
	r, err := s.run(ctx, inspectScript).StringSlice()
	if err != nil {
		return inspection{}, err
	}
	version, policy := r[0], r[9]
	s.generation = r[3]
	switch {
	case strings.HasPrefix(policy, "allkeys-"):
		return inspection{}, fmt.Errorf("%w: it may evict entries (maxmemory-policy %s); set noeviction there", ErrRefused, policy)
	case version == "":
		return inspection{}, nil
	case version != "1" && version != "2" && version != "3":
		return inspection{}, fmt.Errorf("%w: its format is version %s and this release reads versions 1 to 3; upgrade", ErrRefused, version)
	}
	found := inspection{intact: r[8] == "1", ready: r[4] == "1"}
	bits := r[2]
	if parseTableState(r[10:]).RegroupedTo == o.Naming.Bits {
		bits = strconv.Itoa(o.Naming.Bits)
	}
	if err := s.checkSettings(o.Naming, r[1], bits, r[6], r[7]); err != nil {
		// A misconfigured proxy may have been first at an empty directory. One that was serving knows better.
		if o.Sealed && !found.ready && o.Known.scanned() {
			return inspection{}, nil
		}
		return inspection{}, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	if o.Sealed && version == "1" && !found.ready { // it has nothing to keep, so it is not upgraded
		found.intact = false
	}
	found.nodes, err = decodeTopology(r[5])
	return found, err
}

// checkSettings fails unless the stored settings are the caller's.
func (s *Store) checkSettings(naming Naming, tag, bits, prefixes, database string) error {
	switch {
	case tag != naming.HashTag:
		return s.mismatch("hash_tag", strconv.Quote(tag), strconv.Quote(naming.HashTag))
	case bits != strconv.Itoa(naming.Bits):
		return s.mismatch("unit_bits", bits, strconv.Itoa(naming.Bits))
	case prefixes != naming.prefixes():
		return s.mismatch("pin_prefixes", prefixes, naming.prefixes())
	case s.sealed && database != "" && database != s.database:
		return s.mismatch("redis_db", database, s.database)
	}
	return nil
}

func (s *Store) mismatch(setting, stored, given string) error {
	return fmt.Errorf("it was made with %s %s, not %s; restore that, or stop every proxy and delete the key %smeta to rebuild",
		setting, stored, given, s.prefix)
}

// topology returns the nodes the directory should have, and whether it has others.
func (found inspection) topology(o Options) (Topology, bool) {
	// A seed that was never scanned may hold a typing error, which the next start corrects.
	unproven := !found.ready && !found.nodes.scanned() && !slices.ContainsFunc(found.nodes, func(n Node) bool { return n.Revision > 0 })
	if unproven && len(o.Known) == 0 && len(o.Seed) > 0 {
		return o.Seed, !slices.Equal(o.Seed.renumbered(), found.nodes)
	}
	// A generation that has been serving may have put keys on a node that the caller saw leave.
	return found.nodes.Merge(slices.DeleteFunc(slices.Clone(o.Known), func(n Node) bool {
		stored, _ := found.nodes.Named(n.Name)
		return found.intact && found.ready && stored.Live() && !n.Live()
	}))
}
