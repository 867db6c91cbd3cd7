package store

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// Unit names what is placed: one plain key, or a group of keys that stay together.
type Unit uint64

func parseUnit(s string) Unit {
	if magnitude, negative := strings.CutPrefix(s, "-"); negative {
		return -Unit(number(magnitude))
	}
	return Unit(number(s))
}

// Naming maps keys to units. It is fixed for the life of a pool.
type Naming struct {
	HashTag string // two bytes, or empty
	Bits    int    // of the hash to keep, 16 to 64; fewer bound the directory, and make every unit a group
	// PinPrefixes each make one unit of all the keys that start with them,
	// whatever their tags. None may be empty, or start with another.
	PinPrefixes []string
}

// With seeds of their own, neither the tag in "{a}b" nor the prefix "a" is the plain key "a".
const (
	tagSeed    = 1
	prefixSeed = 2
)

func (n Naming) check() error {
	if (n.HashTag != "" && len(n.HashTag) != 2) || n.Bits < 16 || n.Bits > 64 {
		return fmt.Errorf("hash_tag %q must be two bytes or none, and unit_bits %d must be 16 to 64", n.HashTag, n.Bits)
	}
	for i, prefix := range n.PinPrefixes {
		if prefix == "" || slices.ContainsFunc(n.PinPrefixes[:i], func(other string) bool {
			return strings.HasPrefix(prefix, other) || strings.HasPrefix(other, prefix)
		}) {
			return fmt.Errorf("pin prefix %q is empty or overlaps another", prefix)
		}
	}
	return nil
}

// prefixes is the stored form of PinPrefixes, in which their order does not count.
func (n Naming) prefixes() string {
	return fmt.Sprintf("%+q", slices.Sorted(slices.Values(n.PinPrefixes)))
}

// Unit returns the unit of a key, and whether the key is alone in it.
func (n Naming) Unit(key []byte) (u Unit, plain bool) {
	for _, prefix := range n.PinPrefixes {
		if len(key) >= len(prefix) && string(key[:len(prefix)]) == prefix {
			return n.group(key[:len(prefix)], prefixSeed), false
		}
	}
	if tag := n.tag(key); len(tag) > 0 {
		return n.group(tag, tagSeed), false
	}
	return Unit(xxhash.Sum64(key) >> (64 - n.Bits)), n.Bits == 64
}

// Fixes reports whether every key that starts with prefix has the same unit.
func (n Naming) Fixes(prefix []byte) bool {
	n.Bits = 64
	_, plain := n.Unit(prefix)
	return !plain && !slices.ContainsFunc(n.PinPrefixes, func(pin string) bool {
		return len(pin) > len(prefix) && strings.HasPrefix(pin, string(prefix))
	})
}

func (n Naming) group(name []byte, seed uint64) Unit {
	var digest xxhash.Digest
	digest.ResetWithSeed(seed)
	_, _ = digest.Write(name)
	return Unit(digest.Sum64() >> (64 - n.Bits))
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
