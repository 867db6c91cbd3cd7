package node

import (
	"math"
	"strconv"
	"strings"
)

// Info is the text of an INFO reply.
type Info string

// Field returns one value, or "".
func (i Info) Field(name string) string {
	_, value, _ := strings.Cut(string(i), "\n"+name+":")
	value, _, _ = strings.Cut(value, "\r")
	return value
}

// Int returns one number, or 0.
func (i Info) Int(name string) int64 {
	n, _ := strconv.ParseInt(i.Field(name), 10, 64)
	return n
}

// Load is how much a node holds.
type Load struct {
	Keys  int64
	Bytes int64 // the whole server's data, without its buffers
}

// Load reads the node's load.
func (c *Conn) Load() (Load, error) {
	c.Send("DBSIZE")
	c.Send("INFO", "memory")
	replies, err := c.ReceiveN(2)
	if err != nil {
		return Load{}, err
	}
	return Load{replies[0].Int, max(Info(replies[1].Text).Int("used_memory_dataset"), 0)}, nil
}

// Unlimited is the Room.Free of a node that has no maxmemory.
const Unlimited = math.MaxInt64

// NearlyFull is the part of its maxmemory from which a node that cannot evict is given no keys. The rest is for its own to grow in.
const NearlyFull = 0.95

// Room is how much more a node can hold.
type Room struct {
	Free    int64  // bytes under its maxmemory, or under NearlyFull of that if it does not evict
	Policy  string // its maxmemory_policy
	Evicted int64  // keys so far
}

// Evicts reports whether the node drops keys, rather than refusing writes, when it is full.
func (r Room) Evicts() bool { return r.Free != Unlimited && r.Policy != "noeviction" }

// Room reads the node's room.
func (c *Conn) Room() (Room, error) {
	reply, err := c.Do("INFO", "memory", "stats")
	info := Info(reply.Text)
	room := Room{Free: Unlimited, Policy: info.Field("maxmemory_policy"), Evicted: info.Int("evicted_keys")}
	if limit := info.Int("maxmemory"); limit > 0 {
		if room.Policy == "noeviction" {
			limit = int64(float64(limit) * NearlyFull)
		}
		room.Free = max(limit-info.Int("used_memory")+info.Int("mem_not_counted_for_evict"), 0)
	}
	return room, err
}
