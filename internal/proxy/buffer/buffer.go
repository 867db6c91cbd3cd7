// Package buffer owns the memory that one event loop holds commands and replies in, and counts it.
// It does no I/O, and decides nothing about how much is too much.
package buffer

import "math/bits"

const (
	smallestBlock = 64
	// Chunk is the size of the blocks of a Chain.
	Chunk = 256 << 10
	// Huge is the size over which a block is never copied to pass it on, and goes back to the collector at once.
	Huge    = 4 << 20
	classes = 4*(22-3) + 8 + 1 // up to that of Huge
)

// Buffer is a queue of bytes in one block. An empty one holds no memory.
type Buffer struct {
	block []byte
	start int // of the bytes not yet consumed
}

// Bytes returns what is queued. It lasts until the buffer next changes.
func (b *Buffer) Bytes() []byte { return b.block[b.start:] }

// Len is the number of bytes queued.
func (b *Buffer) Len() int { return len(b.block) - b.start }

// Cap is the size of the block.
func (b *Buffer) Cap() int { return cap(b.block) }

// Room returns the unused end of the block, to be read into and then given to Extend.
func (b *Buffer) Room() []byte { return b.block[len(b.block):cap(b.block)] }

// Extend queues the first n bytes of Room.
func (b *Buffer) Extend(n int) { b.block = b.block[:len(b.block)+n] }

// Append lets an encoder append to the block, in room that has been reserved.
func (b *Buffer) Append(encode func(dst []byte) []byte) { b.block = encode(b.block) }

// Allocator gives out blocks, and keeps the spare ones. The zero value is ready, for one goroutine.
type Allocator struct {
	used  int
	spare [classes][][]byte
}

// Used is the bytes given out or charged.
func (a *Allocator) Used() int { return a.used }

// Charge counts bytes that are held outside any Buffer. A negative number gives them back.
func (a *Allocator) Charge(bytes int) { a.used += bytes }

// classOf rounds n up to one of four sizes in each doubling.
func classOf(n int) (class, size int) {
	shift := bits.Len(uint(n-1)) - 3
	steps := (n-1)>>shift + 1
	return 4*shift + steps, steps << shift
}

// Reserve makes room to append n bytes.
func (a *Allocator) Reserve(b *Buffer, n int) {
	if cap(b.block)-len(b.block) < n {
		a.grow(b, n)
	}
}

func (a *Allocator) grow(b *Buffer, n int) {
	size := max(b.Len()+max(n, min(b.Len(), Huge), b.Len()/2), smallestBlock)
	var block []byte
	if size <= Huge {
		var class int
		class, size = classOf(size)
		if last := len(a.spare[class]) - 1; last >= 0 {
			block = a.spare[class][last]
			a.spare[class][last] = nil
			a.spare[class] = a.spare[class][:last]
		}
	}
	if block == nil {
		block = make([]byte, 0, size)
	}
	a.used += size
	if b.block != nil {
		block = append(block, b.Bytes()...)
		a.Release(b)
	}
	b.block = block
}

// Write appends data.
func (a *Allocator) Write(b *Buffer, data []byte) {
	a.Reserve(b, len(data))
	b.block = append(b.block, data...)
}

// Consume drops n bytes from the front, and the block with the last of them.
func (a *Allocator) Consume(b *Buffer, n int) {
	b.start += n
	if b.start == len(b.block) {
		a.Release(b)
	}
}

// Cut takes the first n bytes with their block, and copies only the rest.
func (a *Allocator) Cut(b *Buffer, n int) Buffer {
	front := Buffer{b.block[:b.start+n], b.start}
	rest := b.Bytes()[n:]
	*b = Buffer{}
	a.Write(b, rest)
	return front
}

// Release empties a buffer.
func (a *Allocator) Release(b *Buffer) {
	size := cap(b.block)
	a.used -= size
	if size > 0 && size <= Huge {
		class, _ := classOf(size)
		a.spare[class] = append(a.spare[class], b.block[:0])
	}
	*b = Buffer{}
}

// Trim gives up half of the spare blocks, so that a burst's memory goes back. It returns their bytes.
func (a *Allocator) Trim() (freed int) {
	for class, blocks := range a.spare {
		keep := len(blocks) / 2
		for _, block := range blocks[keep:] {
			freed += cap(block)
		}
		clear(blocks[keep:])
		a.spare[class] = blocks[:keep]
	}
	return freed
}

// Chain is a queue of bytes in many blocks. It grows without copying, and so leaves no garbage.
type Chain struct {
	blocks []Buffer
	length int
}

// Len is the number of bytes queued.
func (c *Chain) Len() int { return c.length }

// Write appends data.
func (c *Chain) Write(a *Allocator, data []byte) {
	for len(data) > 0 {
		if n := len(c.blocks); n == 0 || len(c.blocks[n-1].Room()) == 0 {
			var b Buffer
			a.grow(&b, Chunk)
			c.Push(b)
		}
		last := &c.blocks[len(c.blocks)-1]
		n := copy(last.Room(), data)
		last.Extend(n)
		c.length += n
		data = data[n:]
	}
}

// Push appends a whole block.
func (c *Chain) Push(b Buffer) {
	c.blocks = append(c.blocks, b)
	c.length += b.Len()
}

// Pop takes the first block, of a chain that is not empty.
func (c *Chain) Pop() Buffer {
	b := c.blocks[0]
	c.blocks[0] = Buffer{}
	c.blocks = c.blocks[1:]
	c.length -= b.Len()
	return b
}
