package proxy

import "math/bits"

const (
	smallestClass = 6  // 64 bytes
	largestClass  = 22 // 4 MiB; larger blocks go back to the collector at once
)

// buffer is a queue of bytes. An empty one holds no memory.
type buffer struct {
	b   []byte
	off int
}

func (b *buffer) bytes() []byte { return b.b[b.off:] }
func (b *buffer) len() int      { return len(b.b) - b.off }

// stock keeps one loop's spare blocks, in powers of two.
type stock [largestClass + 1][][]byte

// reserve makes room to append n bytes.
func (s *stock) reserve(b *buffer, n int) {
	if cap(b.b)-len(b.b) < n {
		s.grow(b, n)
	}
}

func (s *stock) grow(b *buffer, n int) {
	class := max(bits.Len(uint(b.len()+max(n, b.len()/2)-1)), smallestClass)
	var block []byte
	if class <= largestClass && len(s[class]) > 0 {
		last := len(s[class]) - 1
		block, s[class][last] = s[class][last], nil
		s[class] = s[class][:last]
	} else {
		block = make([]byte, 0, 1<<class)
	}
	block = append(block, b.bytes()...)
	s.release(b)
	b.b = block
}

func (s *stock) write(b *buffer, data []byte) {
	s.reserve(b, len(data))
	b.b = append(b.b, data...)
}

// consume drops n bytes from the front.
func (s *stock) consume(b *buffer, n int) {
	if b.off += n; b.off == len(b.b) {
		s.release(b)
	}
}

func (s *stock) release(b *buffer) {
	if class := bits.Len(uint(cap(b.b))) - 1; class >= smallestClass && class <= largestClass {
		s[class] = append(s[class], b.b[:0])
	}
	*b = buffer{}
}

// trim gives up half of the spare blocks, so that a burst's memory goes back. It returns their bytes.
func (s *stock) trim() (freed int) {
	for class, blocks := range s {
		keep := len(blocks) / 2
		freed += (len(blocks) - keep) << class
		clear(blocks[keep:])
		s[class] = blocks[:keep]
	}
	return freed
}
