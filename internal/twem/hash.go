package twem

// fnv1a64 is twemproxy's default key hash, fnv1a_64. Despite the name it works
// in 32 bits, and it reads bytes as signed, as C does on x86.
func fnv1a64(key []byte) uint32 {
	if len(key) == 0 {
		return 0 // twemproxy does not hash the empty key
	}
	h := uint32(0x84222325)
	for _, c := range key {
		h = (h ^ uint32(int8(c))) * 0x1b3
	}
	return h
}
