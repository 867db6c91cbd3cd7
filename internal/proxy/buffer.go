package proxy

import "math/bits"

const (
	smallestBlock = 64
	chunk         = 256 << 10 // a block of a chain
	// A block over hugeBlock is never copied to pass it on, and goes back to the collector at once.
	hugeBlock = 4 << 20
	classes   = 4*(22-3) + 8 + 1 // up to that of hugeBlock
)

// buffer is a queue of bytes. An empty one holds no memory.
type buffer struct {
	b   []byte
	off int
}

func (b *buffer) bytes() []byte { return b.b[b.off:] }
func (b *buffer) len() int      { return len(b.b) - b.off }

// stock gives out one loop's blocks, and keeps the spare ones.
type stock struct {
	used  int // bytes given out, or charged by keep
	spare [classes][][]byte
}

// classOf rounds n up to one of four sizes in each doubling.
func classOf(n int) (class, size int) {
	shift := bits.Len(uint(n-1)) - 3
	steps := (n-1)>>shift + 1
	return 4*shift + steps, steps << shift
}

// reserve makes room to append n bytes.
func (s *stock) reserve(b *buffer, n int) {
	if cap(b.b)-len(b.b) < n {
		s.grow(b, n)
	}
}

func (s *stock) grow(b *buffer, n int) {
	size := max(b.len()+max(n, min(b.len(), hugeBlock), b.len()/2), smallestBlock)
	var block []byte
	if size <= hugeBlock {
		var class int
		class, size = classOf(size)
		if spare := s.spare[class]; len(spare) > 0 {
			last := len(spare) - 1
			block, spare[last], s.spare[class] = spare[last], nil, spare[:last]
		}
	}
	if block == nil {
		block = make([]byte, 0, size)
	}
	if s.used += size; b.b != nil {
		block = append(block, b.bytes()...)
		s.release(b)
	}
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

// cut takes the first n bytes with their block, and copies only the rest.
func (s *stock) cut(b *buffer, n int) buffer {
	front, rest := buffer{b.b[:b.off+n], b.off}, b.bytes()[n:]
	*b = buffer{}
	s.write(b, rest)
	return front
}

func (s *stock) release(b *buffer) {
	size := cap(b.b)
	if s.used -= size; size > 0 && size <= hugeBlock {
		class, _ := classOf(size)
		s.spare[class] = append(s.spare[class], b.b[:0])
	}
	*b = buffer{}
}

// trim gives up half of the spare blocks, so that a burst's memory goes back. It returns their bytes.
func (s *stock) trim() (freed int) {
	for class, blocks := range s.spare {
		keep := len(blocks) / 2
		for _, block := range blocks[keep:] {
			freed += cap(block)
		}
		clear(blocks[keep:])
		s.spare[class] = blocks[:keep]
	}
	return freed
}

// chain is a queue of bytes that grows without copying, and so leaves no garbage.
type chain struct {
	links []buffer
	bytes int
}

func (s *stock) extend(q *chain, data []byte) {
	for len(data) > 0 {
		if n := len(q.links); n == 0 || len(q.links[n-1].b) == cap(q.links[n-1].b) {
			var b buffer
			s.grow(&b, chunk)
			q.link(b)
		}
		last := &q.links[len(q.links)-1]
		n := min(len(data), cap(last.b)-len(last.b))
		last.b, data = append(last.b, data[:n]...), data[n:]
		q.bytes += n
	}
}

func (q *chain) link(b buffer) {
	q.links, q.bytes = append(q.links, b), q.bytes+b.len()
}

// unlink takes the first block, of a chain that has one.
func (q *chain) unlink() buffer {
	b := q.links[0]
	q.links[0] = buffer{}
	q.links, q.bytes = q.links[1:], q.bytes-b.len()
	return b
}
