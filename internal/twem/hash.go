package twem

import (
	"crypto/md5"
	"encoding/binary"
	"hash/crc32"
	"maps"
	"math/bits"
	"slices"
)

// hashes holds the key hashes under the names a config file gives them. Most
// depart from their published form somewhere; keys already stored depend on it.
var hashes = map[string]func(key []byte) uint32{
	"one_at_a_time": oneAtATime,
	"md5":           md5Word,
	"crc16":         crc16,
	"crc32":         crc15Bits,
	"crc32a":        crc32.ChecksumIEEE,
	"fnv1_64":       func(key []byte) uint32 { return fnv1(key, fnvBasis64, fnvPrime64) },
	"fnv1a_64":      fnv1a64,
	"fnv1_32":       func(key []byte) uint32 { return fnv1(key, fnvBasis32, fnvPrime32) },
	"fnv1a_32":      func(key []byte) uint32 { return fnv1a(key, fnvBasis32, fnvPrime32) },
	"hsieh":         hsieh,
	"murmur":        murmur2,
	"jenkins":       lookup3,
}

// Hashes returns the names of the key hashes, sorted.
func Hashes() []string { return slices.Sorted(maps.Keys(hashes)) }

// signed widens a byte as C's char does on x86.
func signed(c byte) uint32 { return uint32(int8(c)) }

// Only the low half of a 64-bit FNV is kept, and it depends only on the low
// halves of the constants.
const (
	fnvBasis32, fnvPrime32 = 0x811c9dc5, 0x01000193
	fnvBasis64, fnvPrime64 = 0x84222325, 0x000001b3
)

func fnv1(key []byte, h, prime uint32) uint32 {
	for _, c := range key {
		h = h*prime ^ signed(c)
	}
	return h
}

func fnv1a(key []byte, h, prime uint32) uint32 {
	for _, c := range key {
		h = (h ^ signed(c)) * prime
	}
	return h
}

func fnv1a64(key []byte) uint32 { return fnv1a(key, fnvBasis64, fnvPrime64) }

func md5Word(key []byte) uint32 {
	digest := md5.Sum(key)
	return binary.LittleEndian.Uint32(digest[:])
}

var xmodem = func() (table [256]uint16) {
	for i := range table {
		r := uint16(i) << 8
		for range 8 {
			r = r<<1 ^ r>>15*0x1021
		}
		table[i] = r
	}
	return table
}()

// crc16 is CRC-16/XMODEM in a register that is never cut to 16 bits.
func crc16(key []byte) uint32 {
	var h uint32
	for _, c := range key {
		h = h<<8 ^ uint32(xmodem[byte(h>>8)^c])
	}
	return h
}

func crc15Bits(key []byte) uint32 { return crc32.ChecksumIEEE(key) >> 16 & 0x7fff }

// oneAtATime is Bob Jenkins's hash of that name.
func oneAtATime(key []byte) uint32 {
	var h uint32
	for _, c := range key {
		h += signed(c)
		h += h << 10
		h ^= h >> 6
	}
	h += h << 3
	h ^= h >> 11
	return h + h<<15
}

// hsieh is Paul Hsieh's SuperFastHash, started from 0 instead of the length.
func hsieh(key []byte) uint32 {
	var h uint32
	for ; len(key) >= 4; key = key[4:] {
		h += littleEndian(key[:2])
		h ^= h<<16 ^ littleEndian(key[2:4])<<11
		h += h >> 11
	}
	switch len(key) {
	case 3:
		h += littleEndian(key[:2])
		h ^= h<<16 ^ signed(key[2])<<18
		h += h >> 11
	case 2:
		h += littleEndian(key)
		h ^= h << 11
		h += h >> 17
	case 1:
		h += littleEndian(key)
		h ^= h << 10
		h += h >> 1
	}
	h ^= h << 3
	h += h >> 5
	h ^= h << 4
	h += h >> 17
	h ^= h << 25
	return h + h>>6
}

// murmur2 is Austin Appleby's MurmurHash2, with a seed made from the length.
func murmur2(key []byte) uint32 {
	const m = 0x5bd1e995
	n := uint32(len(key))
	h := 0xdeadbeef*n ^ n
	for ; len(key) >= 4; key = key[4:] {
		k := binary.LittleEndian.Uint32(key) * m
		h = h*m ^ (k^k>>24)*m
	}
	if len(key) > 0 {
		h = (h ^ littleEndian(key)) * m
	}
	h = (h ^ h>>13) * m
	return h ^ h>>15
}

// lookup3 is Bob Jenkins's hashlittle with the initial value 13, for a key that
// is not empty. Each step of its two mixers does the same to the next of three
// words, so they are loops over the rotations here.
func lookup3(key []byte) uint32 {
	a := 0xdeadbeef + uint32(len(key)) + 13
	b, c := a, a
	for {
		var block [12]byte
		key = key[copy(block[:], key):]
		a += binary.LittleEndian.Uint32(block[0:])
		b += binary.LittleEndian.Uint32(block[4:])
		c += binary.LittleEndian.Uint32(block[8:])
		if len(key) == 0 {
			break
		}
		for _, r := range [...]int{4, 6, 8, 16, 19, 4} {
			a, b, c = b, c+b, (a-c)^bits.RotateLeft32(c, r)
		}
	}
	for _, r := range [...]int{14, 11, 25, 16, 4, 14, 24} {
		a, b, c = b, (c^b)-bits.RotateLeft32(b, r), a
	}
	return b
}

// littleEndian reads a number of up to four bytes.
func littleEndian(b []byte) (n uint32) {
	for i, c := range b {
		n |= uint32(c) << (8 * i)
	}
	return n
}
