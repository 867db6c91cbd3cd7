package router

import "math/bits"

// The primes of XXH64.
const (
	prime1 = 0x9e3779b185ebca87
	prime2 = 0xc2b2ae3d27d4eb4f
	prime3 = 0x165667b19e3779f9
	prime4 = 0x85ebca77c2b2ae63
	prime5 = 0x27d4eb2f165667c5
)

// hash is XXH64 of the key, choice and round as 16 little-endian bytes. A
// placement needs about four, and in registers they cost less than through
// the library.
func hash(key uint64, round, choice int) uint64 {
	h := absorb(absorb(prime5+16, key), uint64(round)<<32|uint64(choice))
	h = (h ^ h>>33) * prime2
	h = (h ^ h>>29) * prime3
	return h ^ h>>32
}

func absorb(h, word uint64) uint64 {
	return bits.RotateLeft64(h^bits.RotateLeft64(word*prime2, 31)*prime1, 27)*prime1 + prime4
}
