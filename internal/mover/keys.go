package mover

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

// How many keys are held in memory at once.
const (
	copyChunk     = 250
	cautiousChunk = 32 // if their sizes are unknown
)

// dumped is a key's value and the time it has left.
type dumped struct {
	key     string
	payload string
	expires time.Time // zero for never
}

// dump reads keys, leaving out those that are gone.
func dump(c *node.Conn, keys []string) ([]dumped, error) {
	for _, key := range keys {
		c.Send("DUMP", key)
		c.Send("PTTL", key)
	}
	replies, err := c.ReceiveN(2 * len(keys))
	if err != nil {
		return nil, err
	}
	now, out := time.Now(), make([]dumped, 0, len(keys))
	for i, key := range keys {
		if d, ok := newDumped(key, replies[2*i].Text, replies[2*i+1].Int, now); ok {
			out = append(out, d)
		}
	}
	return out, nil
}

// newDumped takes a PTTL of 0 for gone, like -2: to RESTORE, 0 means for ever.
func newDumped(key string, payload []byte, pttl int64, now time.Time) (dumped, bool) {
	d := dumped{key: key, payload: string(payload)}
	if pttl > 0 {
		d.expires = time.UnixMilli(now.UnixMilli() + pttl) // a Duration ends at 292 years
	}
	return d, payload != nil && (pttl > 0 || pttl == -1)
}

// restore queues the RESTORE of d, with what is now left of its time.
func (d dumped) restore(c *node.Conn, options ...string) {
	ttl := int64(0)
	if !d.expires.IsZero() {
		ttl = max(d.expires.UnixMilli()-time.Now().UnixMilli(), 1)
	}
	args := append(make([]string, 0, 5), "RESTORE", d.key, strconv.FormatInt(ttl, 10), d.payload)
	c.Send(append(args, options...)...)
}

// copyKeys copies keys, chunk at a time, and returns those that existed.
// One node restores a chunk while the other dumps the next.
func (m *Mover) copyKeys(src, dst *node.Conn, keys []string, chunk int) ([]string, error) {
	copied, restoring := make([]string, 0, len(keys)), 0
	for part := range slices.Chunk(keys, chunk) {
		values, err := dump(src, part)
		if err != nil {
			return nil, err
		}
		m.reached(Dumped)
		if _, err := dst.ReceiveN(restoring); err != nil {
			return nil, err
		}
		for _, d := range values {
			d.restore(dst, "REPLACE")
			copied = append(copied, d.key)
		}
		if restoring, err = len(values), dst.Flush(); err != nil {
			return nil, err
		}
	}
	if _, err := dst.ReceiveN(restoring); err != nil {
		return nil, err
	}
	return copied, replicate(dst)
}

// replicate waits until a node's replicas have what was written on c, so that a failover keeps it.
func replicate(c *node.Conn) error {
	info, err := c.Do("INFO", "replication")
	if err != nil {
		return err
	}
	replicas := strings.Count(string(info.Text), ",state=online,")
	if replicas == 0 {
		return nil
	}
	acked, err := c.Do("WAIT", strconv.Itoa(replicas), "2000")
	if err == nil && acked.Int < int64(replicas) {
		err = fmt.Errorf("only %d of its %d replicas confirmed the copies within 2s", acked.Int, replicas)
	}
	return err
}

func unlink(c *node.Conn, keys []string) error {
	for part := range slices.Chunk(keys, batchUnits) {
		if _, err := c.Do(append([]string{"UNLINK"}, part...)...); err != nil {
			return err
		}
	}
	return nil
}

// weigh fills in the parcels' sizes, as the node estimates them.
func weigh(c *node.Conn, parcels []parcel) error {
	count := 0
	for _, p := range parcels {
		for _, key := range p.keys {
			c.Send("MEMORY", "USAGE", key)
		}
		count += len(p.keys)
	}
	sizes, err := c.ReceiveN(count)
	if err != nil {
		return err
	}
	for i := range parcels {
		p := &parcels[i]
		for _, size := range sizes[:len(p.keys)] {
			p.bytes, p.largest = p.bytes+size.Int, max(p.largest, size.Int)
		}
		sizes = sizes[len(p.keys):]
	}
	return nil
}

// exist reports which of the keys a node has.
func exist(c *node.Conn, keys []string) ([]bool, error) {
	for _, key := range keys {
		c.Send("EXISTS", key)
	}
	replies, err := c.ReceiveN(len(keys))
	found := make([]bool, len(replies))
	for i, r := range replies {
		found[i] = r.Int > 0
	}
	return found, err
}
