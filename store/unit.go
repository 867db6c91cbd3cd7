package store

import (
	"bytes"
	"fmt"
	"strconv"

	"github.com/cespare/xxhash/v2"
)

// Unit names what is placed: one plain key, or a group of keys that stay together.
type Unit uint64

// Stored in signed decimal, which Redis packs into eight bytes.
func (u Unit) append(dst []byte) []byte { return append(strconv.AppendInt(dst, int64(u), 10), ' ') }

func parseUnit(s string) Unit {
	n, _ := strconv.ParseInt(s, 10, 64)
	return Unit(n)
}

// Naming maps keys to units. It is fixed for the life of a pool.
type Naming struct {
	HashTag string // two bytes, or empty
	Bits    int    // of the hash to keep, 16 to 64; fewer bound the directory, and make every unit a group
}

// With a seed of its own, the tag in "{a}b" is not the plain key "a".
const tagSeed = 1

func (n Naming) check() error {
	if (n.HashTag != "" && len(n.HashTag) != 2) || n.Bits < 16 || n.Bits > 64 {
		return fmt.Errorf("hash_tag %q must be two bytes or none, and unit_bits %d must be 16 to 64", n.HashTag, n.Bits)
	}
	return nil
}

// Unit returns the unit of a key, and whether the key is alone in it.
func (n Naming) Unit(key []byte) (u Unit, plain bool) {
	tag := n.tag(key)
	if len(tag) == 0 {
		return Unit(xxhash.Sum64(key) >> (64 - n.Bits)), n.Bits == 64
	}
	var digest xxhash.Digest
	digest.ResetWithSeed(tagSeed)
	_, _ = digest.Write(tag)
	return Unit(digest.Sum64() >> (64 - n.Bits)), false
}

// tag returns what stands between the first opening byte and the next closing one.
func (n Naming) tag(key []byte) []byte {
	if n.HashTag == "" {
		return nil
	}
	start := bytes.IndexByte(key, n.HashTag[0]) + 1
	if start == 0 {
		return nil
	}
	return key[start:][:max(bytes.IndexByte(key[start:], n.HashTag[1]), 0)]
}
