// Package cache is a proxy's table of which node each unit is on. It owns the table's memory
// and what is evicted from it. It does not know whether an entry is still true: its user drops those that change.
package cache

import (
	"math/bits"
	"sync/atomic"

	"github.com/ideaproxy/ideaproxy/store"
)

// Shards is how many parts the table has. Each grows by itself, so no write copies it all.
const Shards = store.IDSpace

const (
	idBits = 12
	idMask = store.IDSpace - 1
)

// Cache maps units to nodes in one word each: 12 bits of a unit choose a shard,
// which leaves 12 beside the rest for the node. Readers take no lock. One that
// meets a writer may miss an entry, which only costs a look-up, and never gets
// a wrong one. Only one goroutine may write at a time.
type Cache struct {
	shards [Shards]atomic.Pointer[shard]
	limit  int
	count  int
}

// shard is an open-addressed table, at most three quarters full. An empty slot is 0.
type shard struct {
	slots []uint64 // changed atomically, once it is in use
	used  int
}

// vacant stands for every shard that has had no entry. It is too small to take one.
var vacant = &shard{slots: make([]uint64, 1)}

// New returns an empty cache that holds at most limit entries.
func New(limit int) *Cache {
	c := &Cache{limit: limit}
	for at := range c.shards {
		c.shards[at].Store(vacant)
	}
	return c
}

// locate spreads units of any width. An odd multiplier loses no bits.
func locate(u store.Unit) (shard int, key uint64) {
	mixed := uint64(u) * 0x9e3779b97f4a7c15
	return int(mixed >> (64 - idBits)), mixed << idBits
}

func (s *shard) home(word uint64) int {
	i, _ := bits.Mul64(word&^idMask, uint64(len(s.slots)))
	return int(i)
}

func (s *shard) next(i int) int {
	if i+1 == len(s.slots) {
		return 0
	}
	return i + 1
}

// halfFull is the number of slots at which the shard would be half full.
func (s *shard) halfFull() int { return 2*s.used + 4 }

// find returns the slot that holds key, or else the empty one where it would go.
func (s *shard) find(key uint64) (i int, word uint64) {
	for i = s.home(key); ; i = s.next(i) {
		word = atomic.LoadUint64(&s.slots[i])
		if word == 0 || word&^idMask == key {
			return i, word
		}
	}
}

// Get returns a unit's node id modulo store.IDSpace, or 0.
func (c *Cache) Get(u store.Unit) uint32 {
	at, key := locate(u)
	_, word := c.shards[at].Load().find(key)
	return uint32(word & idMask)
}

// Warm touches a unit's slot. A loop of these waits for memory once, where a loop of gets or puts would wait each time.
func (c *Cache) Warm(u store.Unit) {
	at, key := locate(u)
	s := c.shards[at].Load()
	atomic.LoadUint64(&s.slots[s.home(key)])
}

// Put records a unit's node. A full cache evicts another entry for it.
func (c *Cache) Put(u store.Unit, id uint32) {
	at, key := locate(u)
	s := c.shards[at].Load()
	i, word := s.find(key)
	if word == 0 {
		if c.count >= c.limit {
			c.evict(at, key)
			i, _ = s.find(key)
		}
		if 4*(s.used+1) > 3*len(s.slots) {
			s = c.rebuild(at, s.halfFull(), 0)
			i, _ = s.find(key)
		}
		s.used++
		c.count++
	}
	atomic.StoreUint64(&s.slots[i], key|uint64(id&idMask))
}

// evict drops an entry near the new key's place, which hashing makes a random one.
func (c *Cache) evict(at int, key uint64) {
	s := c.shards[at].Load()
	for s.used == 0 {
		at = (at + 1) % len(c.shards)
		s = c.shards[at].Load()
	}
	i := s.home(key)
	for s.slots[i] == 0 {
		i = s.next(i)
	}
	c.remove(s, i)
}

// Drop forgets a unit.
func (c *Cache) Drop(u store.Unit) {
	at, key := locate(u)
	s := c.shards[at].Load()
	if i, word := s.find(key); word != 0 {
		c.remove(s, i)
	}
}

// remove closes the hole with later entries that would otherwise be cut off from their home.
func (c *Cache) remove(s *shard, hole int) {
	n := len(s.slots)
	for i := s.next(hole); s.slots[i] != 0; i = s.next(i) {
		word := s.slots[i]
		if (i-s.home(word)+n)%n >= (i-hole+n)%n {
			atomic.StoreUint64(&s.slots[hole], word)
			hole = i
		}
	}
	atomic.StoreUint64(&s.slots[hole], 0)
	s.used--
	c.count--
}

// DropNode forgets every unit of a node.
func (c *Cache) DropNode(id uint32) {
	for at := range c.shards {
		if s := c.shards[at].Load(); s != vacant {
			c.rebuild(at, s.halfFull(), id&idMask)
		}
	}
}

// Reserve gives one of the Shards room for its part of so many entries, which spares it growing step by step.
func (c *Cache) Reserve(at, entries int) {
	if size := entries / len(c.shards) * 5 / 3; size > len(c.shards[at].Load().slots) {
		c.rebuild(at, size, 0)
	}
}

// rebuild replaces a shard with a copy of the given size, leaving out one node's entries.
func (c *Cache) rebuild(at, size int, without uint32) *shard {
	old := c.shards[at].Load()
	s := &shard{slots: make([]uint64, size)}
	for _, word := range old.slots {
		if word != 0 && uint32(word&idMask) != without {
			to, _ := s.find(word &^ idMask)
			s.slots[to] = word
			s.used++
		}
	}
	c.count += s.used - old.used
	c.shards[at].Store(s)
	return s
}

// Len is the number of entries.
func (c *Cache) Len() int { return c.count }

// Bytes is the size of the slots.
func (c *Cache) Bytes() (total int) {
	for at := range c.shards {
		if s := c.shards[at].Load(); s != vacant {
			total += 8 * len(s.slots)
		}
	}
	return total
}
