package pool

import (
	"math/bits"
	"sync/atomic"

	"github.com/ideaproxy/ideaproxy/store"
)

const (
	idBits = 12
	idMask = store.IDSpace - 1
)

// cache maps units to nodes in one word each: 12 bits of a unit choose a shard,
// which leaves 12 beside the rest for the node. Readers take no lock. One that
// meets a writer may miss an entry, which only costs a look-up, and never gets
// a wrong one. Writers hold Pool.caching.
type cache struct {
	shards [store.IDSpace]atomic.Pointer[shard]
	limit  int
	count  int
	slots  int
}

// shard is an open-addressed table, at most three quarters full. An empty slot is 0.
type shard struct {
	slots []atomic.Uint64
	used  int
}

func newCache(limit int) *cache { return &cache{limit: limit} }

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
	if i++; i == len(s.slots) {
		return 0
	}
	return i
}

// find returns the slot that holds key, or else the empty one where it would go.
func (s *shard) find(key uint64) (i int, word uint64) {
	for i = s.home(key); ; i = s.next(i) {
		if word = s.slots[i].Load(); word == 0 || word&^idMask == key {
			return i, word
		}
	}
}

func (c *cache) get(u store.Unit) uint32 {
	at, key := locate(u)
	s := c.shards[at].Load()
	if s == nil {
		return 0
	}
	_, word := s.find(key)
	return uint32(word & idMask)
}

// warm touches a unit's slot. A loop of these waits for memory once, where a loop of puts would wait each time.
func (c *cache) warm(u store.Unit) {
	at, key := locate(u)
	if s := c.shards[at].Load(); s != nil {
		s.slots[s.home(key)].Load()
	}
}

func (c *cache) put(u store.Unit, id uint32) {
	at, key := locate(u)
	if c.get(u) == 0 {
		if c.count >= c.limit {
			c.evict(at, key)
		}
		if s := c.shards[at].Load(); s == nil || 4*(s.used+1) > 3*len(s.slots) {
			c.rebuild(at, 0)
		}
		c.shards[at].Load().used++
		c.count++
	}
	s := c.shards[at].Load()
	i, _ := s.find(key)
	s.slots[i].Store(key | uint64(id&idMask))
}

// evict drops an entry near the new key's place, which hashing makes a random one.
func (c *cache) evict(at int, key uint64) {
	s := c.shards[at].Load()
	for s == nil || s.used == 0 {
		at = (at + 1) % len(c.shards)
		s = c.shards[at].Load()
	}
	i := s.home(key)
	for s.slots[i].Load() == 0 {
		i = s.next(i)
	}
	c.remove(s, i)
}

func (c *cache) drop(u store.Unit) {
	at, key := locate(u)
	if s := c.shards[at].Load(); s != nil {
		if i, word := s.find(key); word != 0 {
			c.remove(s, i)
		}
	}
}

// remove closes the hole with later entries that would otherwise be cut off from their home.
func (c *cache) remove(s *shard, hole int) {
	n := len(s.slots)
	for i := s.next(hole); s.slots[i].Load() != 0; i = s.next(i) {
		word := s.slots[i].Load()
		if (i-s.home(word)+n)%n >= (i-hole+n)%n {
			s.slots[hole].Store(word)
			hole = i
		}
	}
	s.slots[hole].Store(0)
	s.used--
	c.count--
}

func (c *cache) dropNode(id uint32) {
	for at := range c.shards {
		if c.shards[at].Load() != nil {
			c.rebuild(at, id&idMask)
		}
	}
}

// rebuild replaces a shard with a half-full copy, leaving out one node's entries.
func (c *cache) rebuild(at int, without uint32) {
	old := c.shards[at].Load()
	if old == nil {
		old = &shard{}
	}
	s := &shard{slots: make([]atomic.Uint64, 2*old.used+4)}
	for i := range old.slots {
		if word := old.slots[i].Load(); word != 0 && uint32(word&idMask) != without {
			to, _ := s.find(word &^ idMask)
			s.slots[to].Store(word)
			s.used++
		}
	}
	c.count += s.used - old.used
	c.slots += len(s.slots) - len(old.slots)
	c.shards[at].Store(s)
}
